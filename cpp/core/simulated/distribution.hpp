// The moments of the earnings distribution of Guvenen, Karahan, Ozkan and Song (2021), and robust
// measures of log changes. docs/explanation/simulated-moments.md defines them.
#pragma once

#include <mutex>

#include "core/simulated/ranking.hpp"

namespace earndyn::simulated {

using Pool = std::pair<int, int>;  // The positions of the first and last age that are pooled.
enum Grouping { kAll, kByYear, kByAge, kByRank, kGroupings };

// Which moments are wanted. Cuts are the percentiles that divide groups, without 0 and 100.
struct Plan {
  int n_ages, n_years;
  float floor;
  std::vector<Pool> change_pools, impulse_pools;
  std::vector<double> change_cuts, impulse_cuts, shock_cuts, lifetime_cuts, log_change_cuts;
  std::vector<int> profile_ages;  // If there is none, no lifetime moment is wanted.
  std::vector<int> groupings;     // Those of the log changes.
};

// Moments in a fixed order, each with the number of person-years behind it.
struct Moments {
  std::vector<double> values, counts;

  void add(double value, double count) { values.push_back(value), counts.push_back(count); }
};

// Computes the moments of data or of a simulation. It keeps its memory from one call to the next.
class DistributionSums {
 public:
  explicit DistributionSums(Plan plan);

  // Returns the moments of `earnings`, which is ages by people, with NaN where they are not known.
  // `first_years` has the position of each person's year at the first age, if years are wanted.
  Moments of(std::span<const float> earnings, std::span<const float> weights,
             std::span<const int> first_years, Workers& workers);

 private:
  class Pass;

  Plan plan_;
  Ranking ranking_;
  std::vector<float> keys_;
  std::vector<std::uint8_t> groups_;
  std::mutex in_use_;
};

}  // namespace earndyn::simulated
