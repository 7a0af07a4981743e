#include "core/nonlinear/laws.hpp"

#include <algorithm>

namespace earndyn::nonlinear {

void Shape::require_suits(Doubles parameters) const {
  require(knots >= 3 && knots <= kMaxKnots && powers >= 2 && powers <= kMaxPowers &&
              age_powers >= 1 && age_powers <= kMaxAgePowers,
          "the number of knots or a degree is out of range");
  require(length(parameters) == law(kNoise).rates() + 2, "the number of parameters is wrong");
}

void knots_at(const Law& law, Doubles parameters, double past, double age, double* knots) {
  const double bounded = std::clamp(past, -kBound, kBound);
  double of_past[kMaxPowers], of_age[kMaxAgePowers], basis[kMaxPowers * kMaxAgePowers];
  hermite(bounded, law.powers, of_past);
  hermite(age, law.age_powers, of_age);
  for (int j = 0; j < law.powers; ++j) {
    for (int k = 0; k < law.age_powers; ++k) basis[j * law.age_powers + k] = of_past[j] * of_age[k];
  }
  std::fill_n(knots, law.knots, law.powers > 1 ? past - bounded : 0);
  for (int term = 0; term < law.terms(); ++term) {
    for (int l = 0; l < law.knots; ++l) knots[l] += parameters[law.at(l) + term] * basis[term];
  }
}

Vector quantiles(const Shape& shape, Doubles parameters, int name, Doubles pasts, Doubles ages,
                 Doubles ranks, Workers& workers) {
  shape.require_suits(parameters);
  require(name >= 0 && name < kLaws, "there is no such law");
  require(pasts.size() == ranks.size() && ages.size() == ranks.size(), "the lengths differ");
  const Law law = shape.law(name);
  const int last = law.knots - 1;
  Vector found(length(ranks));
  for (Index i = 0; i < length(ranks); ++i) {
    if (i % 4096 == 0) workers.check();
    double knots[kMaxKnots];
    knots_at(law, parameters, pasts[i], ages[i], knots);
    for (int l = 1; l <= last; ++l) {  // An insertion sort, since knots seldom cross.
      for (int m = l; m > 0 && knots[m] < knots[m - 1]; --m) std::swap(knots[m], knots[m - 1]);
    }
    const double place = ranks[i] * (law.knots + 1);
    if (place >= 1 && place < law.knots) {
      const int below = int(place) - 1;
      found[i] = knots[below] + (place - 1 - below) * (knots[below + 1] - knots[below]);
    } else if (place < 1) {
      found[i] = knots[0] + std::log(place) / parameters[law.rates()];
    } else {
      found[i] = knots[last] - std::log(law.knots + 1 - place) / parameters[law.rates() + 1];
    }
  }
  return found;
}

}  // namespace earndyn::nonlinear
