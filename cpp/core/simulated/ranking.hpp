// Cutting people into groups by rank, with histograms in place of a sort.
#pragma once

#include "core/support/workers.hpp"

namespace earndyn::simulated {

// The weighted quantiles of some keys within each of several groups, and where each key stands.
// An object keeps its memory from one use to the next.
class Ranking {
 public:
  static constexpr std::uint8_t kOutside = 255;

  // Ranks the keys within their groups. The keys are ages by people, and `weights` is by person.
  // With no `groups`, all are in one. A key that is NaN, or has the group kOutside, is left out.
  // With `whole`, a cut of n keys at p percent comes after floor(n p / 100) of them.
  void rank(std::span<const float> keys, const std::uint8_t* groups, int n_groups,
            std::span<const float> weights, Doubles percents, bool whole, Workers& workers);

  // For each key, 2j if it lies between the quantiles j - 1 and j, 2j + 1 if it equals quantile j
  // and no earlier one, or kOutside. So keys that tie stay together, and j is their rank group.
  std::vector<std::uint8_t> places;
  RowMatrix quantiles;  // Groups by percents.
  RowMatrix positions;  // The weight before each cut, as groups by percents.

 private:
  struct Item {
    float key, weight;
    Index index;
  };
  // Returns the lowest key at which the items' cumulative weight reaches `position`.
  float key_at(std::span<const Item> items, double position);

  std::vector<int> bins_;
  std::vector<double> histogram_;
  std::vector<int> verdicts_;  // By bin: its keys' place, or -1 - its number among `undecided_`.
  std::vector<std::vector<Item>> undecided_;
  std::vector<Item> narrowed_;
};

}  // namespace earndyn::simulated
