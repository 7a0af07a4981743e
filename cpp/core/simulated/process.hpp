// Earnings from the process of Guvenen, Karahan, Ozkan and Song (2021), given its random draws.
#pragma once

#include "core/support/workers.hpp"

namespace earndyn::simulated {

inline constexpr int kTraits = 3, kDrawsAYear = 6;

// A shock that is N(mean, sd_1^2) with some probability, and else another normal. Its mean is zero.
struct Shock {
  float probability, mean, sd_1, sd_2;
};

// The parameters, in the order in which Python passes them.
struct Process {
  float constant, linear, quadratic, sd_level, sd_slope, correlation, rho, sd_initial;
  Shock persistent, transitory;
  float rate, logit[4], cap;
};

// Writes earnings as ages by people, starting at the entry age. `traits` has three standard normals
// for each person, as traits by people. `draws` is ages by kDrawsAYear by people: a normal and a
// uniform for each of the two shocks, then a logistic and an exponential for nonemployment.
// Earnings are NaN where the transitory normal is, which marks an age that is not observed.
void simulate(const Process& process, std::span<const float> traits, std::span<const float> draws,
              std::span<float> earnings, Workers& workers);

}  // namespace earndyn::simulated
