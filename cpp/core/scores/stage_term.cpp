// The first stage's part of the scores. It goes a strip of columns at a time, so that a person's
// sums stay in registers, and the strata that neighbours share stay in cache.
#include <cmath>

#include "core/scores/scores.hpp"

namespace earndyn {
namespace {

struct StageRow {
  const double* loadings;
  double residual;
};

template <int kStripLanes>
void write_strip(std::span<const StageRow> rows, std::span<const Index> ends, Index first,
                 Matrix& scores) {
  for (Index p = 0, r = 0; p < length(ends); ++p) {
    Lane sums[kStripLanes];
    for (Lane& sum : sums) sum = Lane::Zero();
    for (; r < ends[p]; ++r) {
      const auto [loadings, residual] = rows[r];
      for (int l = 0; l < kStripLanes; ++l)
        sums[l] += residual * load(loadings + first + l * kLane);
    }
    for (int l = 0; l < kStripLanes; ++l) lane_at(&scores(first + l * kLane, p)) = sums[l];
  }
}

// The last strip overlaps the one before it.
template <int kStripLanes>
void write_strips(std::span<const StageRow> rows, std::span<const Index> ends, Matrix& scores) {
  constexpr Index kWidth = kStripLanes * kLane;
  for (Index first = 0; first < scores.rows(); first += kWidth)
    write_strip<kStripLanes>(rows, ends, std::min(first, scores.rows() - kWidth), scores);
}

}  // namespace

void StageTerm::write_scores(const Layout& layout, std::span<const Index> people,
                             Matrix& scores) const {
  const Index size = scores.rows();
  std::vector<StageRow> rows;
  std::vector<Index> ends;
  for (const Index person : people) {
    for (Index row = layout.first_row(person); row < layout.end_row(person); ++row) {
      if (stratum[row] >= 0 && !std::isnan(residuals[row]))
        rows.push_back({&loadings[stratum[row] * size], residuals[row]});
    }
    ends.push_back(length(rows));
  }
  if (size >= 10 * kLane) return write_strips<10>(rows, ends, scores);
  if (size >= kLane) return write_strips<1>(rows, ends, scores);
  scores.setZero();
  for (Index p = 0, r = 0; p < length(ends); ++p) {
    for (; r < ends[p]; ++r)
      scores.col(p) += rows[r].residual * Eigen::Map<const Vector>(rows[r].loadings, size);
  }
}

}  // namespace earndyn
