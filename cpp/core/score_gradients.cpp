// The derivative of the total score in the residuals, which the first-stage correction needs.
// People who share a cohort, a wave and a row of regressors are summed before any projection.
#include <algorithm>

#include "scores.hpp"

namespace earndyn {
namespace {

constexpr Index kProfilesPerTask = 8;

class ProfileGradient {
 public:
  ProfileGradient(const ScoreInputs& in, const std::vector<int>& person_of_row)
      : in_(in), person_of_row_(person_of_row) {}

  void compute(std::span<const Index> rows, double* gradient) {
    if (rows.empty()) return;
    const SlotGrid& grid = in_.layout.grid();
    const Index cohort = in_.layout.cohort_of(person_of_row_[rows.front()]);
    const int origin = grid.first_wave(cohort), width = grid.width(cohort);
    const int t = in_.layout.wave(rows.front()) - origin;
    require(in_.layout.cohort_of(person_of_row_[rows.back()]) == cohort,
            "a profile spans two cohorts");
    sum_partners(rows, origin, width);
    const int* cells = in_.projection.slot_cell.data();
    for (int j = 0; j < width; ++j) {
      add(cells[grid.pairs(cohort) + SlotGrid::pair_offset(std::max(t, j), std::min(t, j))],
          (1 + (j == t)) * singles_[j], gradient);
      for (int k = 0; in_.projection.order == 3 && k <= j; ++k) {
        const Index slot =
            SlotGrid::triple_offset(std::max(t, j), std::clamp(t, k, j), std::min(t, k));
        add(cells[grid.triples(cohort) + slot], (1 + (j == t) + (k == t)) * pairs_(k, j), gradient);
      }
    }
  }

 private:
  // Sums of the profile's people's values, and of their products, in all waves.
  void sum_partners(std::span<const Index> rows, int origin, int width) {
    const int padded = static_cast<int>(lanes_for(width)) * kLane;
    singles_.setZero(padded);
    pairs_.setZero(padded, width);
    Vector dense(padded);
    for (const Index own : rows) {
      if (in_.values[own] != in_.values[own]) continue;
      const Index person = person_of_row_[own];
      const Index from = in_.layout.first_row(person), to = in_.layout.end_row(person);
      const int start = (in_.layout.wave(from) - origin) / kLane * kLane;
      dense.setZero();
      for (Index row = from; row < to; ++row) {
        if (in_.values[row] == in_.values[row]) {
          dense[in_.layout.wave(row) - origin] = in_.values[row];
        }
      }
      const double weight = weight_of(in_.weights, person);
      singles_ += weight * dense;
      for (Index row = from; in_.projection.order == 3 && row < to; ++row) {
        const int j = in_.layout.wave(row) - origin;
        const double factor = weight * dense[j];
        double* column = &pairs_(0, j);
        for (int k = start; k <= j; k += kLane) lane_at(column + k) += factor * load(&dense[k]);
      }
    }
  }

  void add(int cell, double factor, double* gradient) const {
    if (cell < 0 || factor == 0) return;
    const Projection& rows = in_.projection;
    for (Index e = rows.row_start[cell]; e < rows.row_start[cell + 1]; ++e) {
      gradient[rows.column[e]] += factor * rows.value[e];
    }
  }

  const ScoreInputs& in_;
  const std::vector<int>& person_of_row_;
  Vector singles_;
  Matrix pairs_;
};

}  // namespace

RowMatrix score_gradients(const ScoreInputs& in, std::span<const int> profile, Index n_profiles,
                          Workers& workers) {
  in.layout.require_fits(in.values, in.weights);
  in.projection.require_fits(in.layout);
  require(length(profile) == in.layout.n_rows(), "each row needs a profile");
  require(n_profiles <= kMaxDoubles / in.projection.n_columns, "too many profiles");
  const Buckets rows(profile, n_profiles);
  std::vector<int> person_of_row(in.layout.n_rows());
  for (int person = 0; person < in.layout.n_people(); ++person) {
    std::fill(person_of_row.begin() + in.layout.first_row(person),
              person_of_row.begin() + in.layout.end_row(person), person);
  }
  RowMatrix gradients = RowMatrix::Zero(n_profiles, in.projection.n_columns);
  workers.for_each((n_profiles + kProfilesPerTask - 1) / kProfilesPerTask, [&](Index task) {
    ProfileGradient gradient(in, person_of_row);
    const Index end = std::min(n_profiles, (task + 1) * kProfilesPerTask);
    for (Index q = task * kProfilesPerTask; q < end; ++q) {
      gradient.compute(rows[q], &gradients(q, 0));
    }
  });
  return gradients;
}

}  // namespace earndyn
