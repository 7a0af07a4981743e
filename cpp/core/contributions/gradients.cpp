// The derivative of the total moment contribution in the residuals, which the first-stage
// correction needs. People who share a cohort, a wave and a row of regressors are summed before any
// projection.
#include <algorithm>
#include <cmath>

#include "core/contributions/contributions.hpp"

namespace earndyn {
namespace {

constexpr Index kBundlesPerTask = 64;
constexpr int kPartnersAtOnce = 8;

// Computes the derivative of the total contribution for one bundle at a time. A row's partners are
// the same person's values in all waves, by which the row is multiplied in the moments.
class BundleGradient {
 public:
  BundleGradient(const ContributionInputs& in, const std::vector<int>& person_of_row)
      : in_(in),
        person_of_row_(person_of_row),
        partners_(
            Matrix::Zero((in.layout.grid().widest() + kWide - 1) / kWide * kWide, kPartnersAtOnce)),
        weighted_(partners_) {}

  // Adds to `gradient` the derivative in a common shift of `rows`, which form one bundle.
  void compute(std::span<const Index> rows, double* gradient) {
    if (rows.empty()) return;
    const SlotGrid& grid = in_.layout.grid();
    const Index cohort = in_.layout.cohort_of(person_of_row_[rows.front()]);
    const int origin = grid.first_wave(cohort), width = grid.width(cohort);
    const int t = in_.layout.wave(rows.front()) - origin;
    require(in_.layout.cohort_of(person_of_row_[rows.back()]) == cohort,
            "a bundle spans two cohorts");
    sum_partners(rows, cohort);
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
  // Sets `singles_` and `pairs_` to the weighted sums, over the bundle's people, of their values
  // in each wave and of their products in each pair of waves.
  void sum_partners(std::span<const Index> rows, Index cohort) {
    const Layout& layout = in_.layout;
    const int origin = layout.grid().first_wave(cohort), width = layout.grid().width(cohort);
    const std::uint8_t* const waves = layout.waves();
    const double* const values = in_.values.data();
    const Weights given(in_.weights, layout);
    singles_.setZero(width);
    pairs_.setZero(partners_.rows(), in_.projection.order == 3 ? width : 0);
    for (Index next = 0; next < length(rows);) {
      double weights[kPartnersAtOnce] = {};
      int first = width, last = -1;
      for (int p = 0; p < kPartnersAtOnce && next < length(rows); ++next) {
        Eigen::internal::prefetch(values +
                                  rows[std::min(next + kPartnersAtOnce, length(rows) - 1)]);
        if (std::isnan(values[rows[next]])) continue;
        const Index person = person_of_row_[rows[next]];
        const Index begin = layout.first_row(person), end = layout.end_row(person);
        double* const column = &partners_(0, p);
        for (Index row = begin; row < end; ++row)
          column[waves[row] - origin] = std::isnan(values[row]) ? 0 : values[row];
        first = std::min(first, waves[begin] - origin);
        last = std::max(last, waves[end - 1] - origin);
        // A product takes the weight of the later of the shifted row and its latest partner.
        for (Index row = begin; given.are_by_row() && row < end; ++row) {
          const int wave = waves[row] - origin;
          weighted_(wave, p) = column[wave] * given.of_row(std::max(row, rows[next]));
        }
        weights[p++] = given.of_person(person);
      }
      add_partners(weights, given.are_by_row() ? weighted_ : partners_, first / kWide * kWide,
                   last);
    }
  }

  // Adds the people in `partners_` to `singles_` and `pairs_` for waves `first` to `last`, and
  // zeroes the tables for the next few. A product's latest partner is taken from `latest`.
  void add_partners(const double (&weights)[kPartnersAtOnce], Matrix& latest, int first, int last) {
    const double* const table = partners_.data();
    const Index stride = partners_.rows();
    for (int j = first; j <= last; ++j) {
      double factors[kPartnersAtOnce], total = 0;
      for (int p = 0; p < kPartnersAtOnce; ++p) total += factors[p] = weights[p] * latest(j, p);
      singles_[j] += total;
      if (pairs_.size() == 0) continue;
      double* const sums = &pairs_(0, j);
      for (int k = first; k <= j; k += kWide) {
        Wide sum = load_wide(sums + k);
        for (int p = 0; p < kPartnersAtOnce; ++p)
          sum += factors[p] * load_wide(table + p * stride + k);
        wide_at(sums + k) = sum;
      }
    }
    for (int p = 0; p < kPartnersAtOnce; ++p) {
      for (int k = first; k <= last; k += kWide)
        wide_at(&partners_(k, p)).setZero(), wide_at(&latest(k, p)).setZero();
    }
  }

  // Adds `factor` times a cell's row of the projection to `gradient`.
  void add(int cell, double factor, double* gradient) const {
    if (cell < 0 || factor == 0) return;
    const Projection& rows = in_.projection;
    for (Index e = rows.row_start[cell]; e < rows.row_start[cell + 1]; ++e) {
      gradient[rows.column[e]] += factor * rows.value[e];
    }
  }

  const ContributionInputs& in_;
  const std::vector<int>& person_of_row_;
  Vector singles_;
  Matrix pairs_, partners_;  // The second has a few people's values in all waves, a column each.
  Matrix weighted_;          // `partners_` times the rows' own weights, if weights are by row.
};

}  // namespace

RowMatrix contribution_gradients(const ContributionInputs& in, std::span<const int> bundle,
                                 Index n_bundles, Workers& workers) {
  in.layout.require_fits(in.values, in.weights);
  in.projection.require_fits(in.layout);
  require(length(bundle) == in.layout.n_rows(), "each row needs a bundle");
  require(n_bundles <= kMaxDoubles / in.projection.n_columns, "too many bundles");
  const Buckets rows(bundle, n_bundles);
  std::vector<int> person_of_row(in.layout.n_rows());
  for (int person = 0; person < in.layout.n_people(); ++person) {
    std::fill(person_of_row.begin() + in.layout.first_row(person),
              person_of_row.begin() + in.layout.end_row(person), person);
  }
  RowMatrix gradients = RowMatrix::Zero(n_bundles, in.projection.n_columns);
  workers.for_each((n_bundles + kBundlesPerTask - 1) / kBundlesPerTask, [&](Index task) {
    BundleGradient gradient(in, person_of_row);
    const Index end = std::min(n_bundles, (task + 1) * kBundlesPerTask);
    for (Index q = task * kBundlesPerTask; q < end; ++q) {
      gradient.compute(rows[q], &gradients(q, 0));
    }
  });
  return gradients;
}

}  // namespace earndyn
