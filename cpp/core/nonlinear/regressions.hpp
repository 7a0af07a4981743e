// The M step: one Newton step for each quantile regression, from sums over people.
#pragma once

#include "core/nonlinear/laws.hpp"

namespace earndyn::nonlinear {

// Where one law's sums stand in a vector. With w the weight, x the outcome and q its knot, they are
//   scores:     w (rank of the knot - 1[x <= q]) He_j(past) He_k(age), for each knot;
//   tails:      the weight below the lowest knot, its total distance, and the same above;
//   curvatures: w density(q) He_j(past) He_k(age), for each knot and up to twice the degrees.
struct SumPlaces {
  Law law;
  Index first;

  int powers() const { return 2 * law.powers - 1; }
  int age_powers() const { return 2 * law.age_powers - 1; }
  Index score(int knot) const { return first + knot * law.terms(); }
  Index tails() const { return score(law.knots); }
  Index curvature(int knot) const { return tails() + 4 + knot * powers() * age_powers(); }
  Index end() const { return curvature(law.knots); }
};

// Returns the places of the sums of the law with this name.
inline SumPlaces sum_places(const Shape& shape, int name) {
  return {shape.law(name), name == kTransition ? 0 : sum_places(shape, name - 1).end()};
}

// Returns the typical distance between each knot of a law and the next.
Vector typical_gaps(const Law& law, Doubles parameters);

// Moves the parameters by one Newton step, sets the tails' rates, and centres the noise. With
// `is_linear`, the slope in the past value stays the same at all knots, and higher powers stay out.
void update(const Shape& shape, const Vector& sums, bool is_linear, Vector& parameters);

}  // namespace earndyn::nonlinear
