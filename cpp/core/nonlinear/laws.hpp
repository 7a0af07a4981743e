// The three quantile functions of Arellano, Blundell and Bonhomme's (2017) model, called laws.
//
// Earnings and ages are standardised. At knot l, a law's quantile is the sum over j and k of
// coefficient(l, j, k) He_j(past) He_k(age), where He are the Hermite polynomials. It is linear in
// the rank between knots, and has exponential tails. See docs/explanation/nonlinear.md.
#pragma once

#include "core/support/workers.hpp"

namespace earndyn::nonlinear {

inline constexpr int kMaxKnots = 31, kMaxPowers = 6, kMaxAgePowers = 4;
// A polynomial would explode far from the data. So beyond this many standard deviations, the
// persistent component changes as it would at that bound.
inline constexpr double kBound = 4;

enum LawName { kTransition, kEntry, kNoise, kLaws };

// One law's place in the vector of parameters: its coefficients, then the rates of its two tails.
struct Law {
  int knots, powers, age_powers;
  Index first;

  int terms() const { return powers * age_powers; }
  Index at(int knot, int power = 0) const { return first + (knot * powers + power) * age_powers; }
  Index rates() const { return at(knots); }
};

// The numbers of knots, of polynomials in the past value, and of polynomials in age.
struct Shape {
  int knots, powers, age_powers;

  // Returns the law with this name. Only the transition depends on the past value.
  Law law(int name) const {
    const Index first = name == kTransition ? 0 : law(name - 1).rates() + 2;
    return {knots, name == kTransition ? powers : 1, age_powers, first};
  }
  // Throws unless the shape is within the limits, and there are as many parameters as it needs.
  void require_suits(Doubles parameters) const;
};

// Writes the Hermite polynomials He_0(x) to He_{count-1}(x).
template <class T>
inline void hermite(T x, int count, T* values) {
  T previous = 0.f, current = 1.f;
  for (int n = 0; n < count; ++n) {
    const T next = x * current - float(n) * previous;
    values[n] = previous = current, current = next;
  }
}

// Writes a law's quantiles at its knots, which may cross.
void knots_at(const Law& law, Doubles parameters, double past, double age, double* knots);

// Returns a law's quantile at each rank, given the past value and the age that go with it.
Vector quantiles(const Shape& shape, Doubles parameters, int name, Doubles pasts, Doubles ages,
                 Doubles ranks, Workers& workers);

}  // namespace earndyn::nonlinear
