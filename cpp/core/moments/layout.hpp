// Who is observed in which wave (a period of the panel), and where each cohort's sums are kept.
#pragma once

#include <algorithm>

#include "core/support/types.hpp"

namespace earndyn {

inline constexpr int kMaxWaves = 256;

// Numbers the slots, for which sums of products are kept. A slot is a cohort with two or three of
// its waves, latest first. All pairs come before all triples, so second-order sums are a prefix of
// third-order ones.
class SlotGrid {
 public:
  // Takes each cohort's first wave and its width, the number of waves from its first to its last.
  SlotGrid(std::vector<int> first_wave, std::vector<int> width);

  Index n_cohorts() const { return length(first_); }
  int first_wave(Index cohort) const { return first_[cohort]; }
  int width(Index cohort) const { return width_[cohort]; }
  // Returns the largest width of any cohort.
  int widest() const { return width_.empty() ? 0 : std::ranges::max(width_); }
  // Returns the number of pair slots for order 2, or of pair and triple slots for order 3.
  Index n_slots(int order) const;

  // Returns the position of waves j >= k among a cohort's pairs, counting waves from its first.
  static Index pair_offset(Index j, Index k) { return j * (j + 1) / 2 + k; }
  // Returns the position of waves i >= j >= k among a cohort's triples, counting waves likewise.
  static Index triple_offset(Index i, Index j, Index k) {
    return i * (i + 1) * (i + 2) / 6 + pair_offset(j, k);
  }
  // Returns the number of the cohort's first pair slot.
  Index pairs(Index cohort) const { return pair_start_[cohort]; }
  // Returns the number of the cohort's first triple slot.
  Index triples(Index cohort) const { return triple_start_[cohort]; }

  // Returns a column for each slot: its cohort and three waves, the last of them -1 for a pair.
  Eigen::Matrix<int, 4, Eigen::Dynamic, Eigen::RowMajor> describe(int order) const;

 private:
  std::vector<int> first_, width_;
  std::vector<Index> pair_start_, triple_start_;
};

// People of one cohort, consecutive in the layout.
struct Chunk {
  Index cohort, begin, end;
};

// The structure of a panel, whose rows are sorted by cohort, person and wave. Values are passed
// separately, with NaN for a row that is left out, so that a replicate changes values and weights
// but never the layout.
class Layout {
 public:
  // `cohort_start` cuts the people into cohorts, `row_start` cuts the rows into people, and `wave`
  // gives each row's wave.
  Layout(SlotGrid grid, std::vector<Index> cohort_start, std::vector<Index> row_start,
         std::vector<std::uint8_t> wave);

  const SlotGrid& grid() const { return grid_; }
  Index n_people() const { return length(row_start_) - 1; }
  Index n_rows() const { return length(wave_); }
  Index first_row(Index person) const { return row_start_[person]; }
  // Returns one past the person's last row.
  Index end_row(Index person) const { return row_start_[person + 1]; }
  int wave(Index row) const { return wave_[row]; }
  const std::uint8_t* waves() const { return wave_.data(); }
  Index cohort_of(Index person) const;
  // Splits the people into chunks of at most `max_people`, each within one cohort.
  std::vector<Chunk> chunks(Index max_people) const;

  // Throws unless there is a value for each row, and a weight for each person or for each row.
  // Empty weights are allowed, and mean that everyone has weight one.
  void require_fits(Doubles values, Doubles weights) const;

 private:
  SlotGrid grid_;
  std::vector<Index> cohort_start_, row_start_;
  std::vector<std::uint8_t> wave_;
};

// A view of weights that are given for each person, for each row, or not at all. Their number tells
// which. With a weight for each row, a product of a person's values takes that of its latest row.
class Weights {
 public:
  Weights(Doubles weights, Index n_people)
      : weights_(weights), are_by_row_(!weights.empty() && length(weights) != n_people) {}
  Weights(Doubles weights, const Layout& layout) : Weights(weights, layout.n_people()) {}

  bool are_by_row() const { return are_by_row_; }
  // Returns the factor that all of a person's rows share, which is one if weights are by row.
  double of_person(Index person) const {
    return weights_.empty() || are_by_row_ ? 1.0 : weights_[person];
  }
  // Returns the factor that a row has on its own, which is one unless weights are by row.
  double of_row(Index row) const { return are_by_row_ ? weights_[row] : 1.0; }
  // Returns the weight of one of a person's rows.
  double of(Index person, Index row) const { return of_person(person) * of_row(row); }
  // Returns whether any of a person's rows has a weight other than zero.
  bool counts(const Layout& layout, Index person) const {
    const Index begin = layout.first_row(person), end = layout.end_row(person);
    if (!are_by_row_) return begin < end && of_person(person) != 0;
    return std::any_of(weights_.begin() + begin, weights_.begin() + end,
                       [](double weight) { return weight != 0; });
  }

 private:
  Doubles weights_;
  bool are_by_row_;
};

}  // namespace earndyn
