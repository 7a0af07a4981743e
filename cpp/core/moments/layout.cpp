// Implements the numbering of slots, and checks a panel's layout.
#include "core/moments/layout.hpp"

#include <algorithm>

namespace earndyn {

SlotGrid::SlotGrid(std::vector<int> first_wave, std::vector<int> width)
    : first_(std::move(first_wave)), width_(std::move(width)) {
  require(first_.size() == width_.size(), "each cohort needs a first wave and a width");
  require_within(first_, 0, kMaxWaves, "a cohort's first wave is out of range");
  require_within(width_, 0, kMaxWaves + 1, "a cohort's width is out of range");
  pair_start_ = {0};
  for (Index c = 0; c < n_cohorts(); ++c) {
    require(first_[c] + width_[c] <= kMaxWaves, "a cohort's last wave is out of range");
    pair_start_.push_back(pair_start_.back() + pair_offset(width_[c], 0));
  }
  triple_start_ = {pair_start_.back()};
  for (const int w : width_) triple_start_.push_back(triple_start_.back() + triple_offset(w, 0, 0));
}

Index SlotGrid::n_slots(int order) const {
  require(order == 2 || order == 3, "order must be 2 or 3");
  const Index count = order == 2 ? pair_start_.back() : triple_start_.back();
  require(count <= kMaxDoubles / 4, "too many combinations of cohort and waves");
  return count;
}

Eigen::Matrix<int, 4, Eigen::Dynamic, Eigen::RowMajor> SlotGrid::describe(int order) const {
  Eigen::Matrix<int, 4, Eigen::Dynamic, Eigen::RowMajor> table(4, n_slots(order));
  for (int c = 0; c < n_cohorts(); ++c) {
    const int first = first_[c];
    for (int j = 0; j < width_[c]; ++j) {
      for (int k = 0; k <= j; ++k) {
        table.col(pairs(c) + pair_offset(j, k)) << c, first + j, first + k, -1;
        for (int i = j; order == 3 && i < width_[c]; ++i) {
          table.col(triples(c) + triple_offset(i, j, k)) << c, first + i, first + j, first + k;
        }
      }
    }
  }
  return table;
}

Layout::Layout(SlotGrid grid, std::vector<Index> cohort_start, std::vector<Index> row_start,
               std::vector<std::uint8_t> wave)
    : grid_(std::move(grid)),
      cohort_start_(std::move(cohort_start)),
      row_start_(std::move(row_start)),
      wave_(std::move(wave)) {
  require_ranges(row_start_, n_rows(), "row_start must cut the rows into people");
  require_ranges(cohort_start_, n_people(), "cohort_start must cut the people into cohorts");
  require(length(cohort_start_) == grid_.n_cohorts() + 1, "cohort_start must match the grid");
  for (Index c = 0; c < grid_.n_cohorts(); ++c) {
    for (Index person = cohort_start_[c]; person < cohort_start_[c + 1]; ++person) {
      int previous = grid_.first_wave(c) - 1;
      for (Index row = first_row(person); row < end_row(person); ++row) {
        require(wave_[row] > previous, "a person's waves must rise from the cohort's first");
        previous = wave_[row];
      }
      require(previous < grid_.first_wave(c) + grid_.width(c), "a wave is outside its cohort");
    }
  }
}

Index Layout::cohort_of(Index person) const {
  return std::ranges::upper_bound(cohort_start_, person) - cohort_start_.begin() - 1;
}

std::vector<Chunk> Layout::chunks(Index max_people) const {
  std::vector<Chunk> pieces;
  for (Index c = 0; c < grid_.n_cohorts(); ++c) {
    for (Index begin = cohort_start_[c]; begin < cohort_start_[c + 1]; begin += max_people) {
      pieces.push_back({c, begin, std::min(begin + max_people, cohort_start_[c + 1])});
    }
  }
  return pieces;
}

void Layout::require_fits(Doubles values, Doubles weights) const {
  require(length(values) == n_rows(), "there must be one value for each row");
  require(weights.empty() || length(weights) == n_people() || length(weights) == n_rows(),
          "there must be one weight for each person or for each row");
}

}  // namespace earndyn
