// The terms that single rows add to their person's contribution. They are summed a strip of columns
// at a time, so that a person's sums stay in registers, and the bundles that neighbours share stay
// in cache.
#include <cmath>

#include "core/contributions/contributions.hpp"

namespace earndyn {
namespace {

// One row's term: a factor, and the loadings of the row's bundle.
struct TermRow {
  const double* loadings;
  double factor;
};

// Writes each person's sum of row terms for one strip of the projection's columns, starting at
// `first`. Person p's terms end at person_end[p].
template <int kStripWides>
void write_strip(std::span<const TermRow> rows, std::span<const Index> person_end, Index first,
                 Matrix& contributions) {
  for (Index p = 0, r = 0; p < length(person_end); ++p) {
    Wide sums[kStripWides];
    for (Wide& sum : sums) sum = Wide::Zero();
    for (; r < person_end[p]; ++r) {
      const auto [loadings, factor] = rows[r];
      for (int l = 0; l < kStripWides; ++l)
        sums[l] += factor * load_wide(loadings + first + l * kWide);
    }
    for (int l = 0; l < kStripWides; ++l) wide_at(&contributions(first + l * kWide, p)) = sums[l];
  }
}

// Writes each person's sum of row terms, a strip at a time. The last strip overlaps the one before.
template <int kStripWides>
void write_strips(std::span<const TermRow> rows, std::span<const Index> person_end,
                  Matrix& contributions) {
  constexpr Index kWidth = kStripWides * kWide;
  for (Index first = 0; first < contributions.rows(); first += kWidth)
    write_strip<kStripWides>(rows, person_end, std::min(first, contributions.rows() - kWidth),
                             contributions);
}

}  // namespace

void write_row_terms(const ContributionInputs& in, std::span<const Index> people,
                     Matrix& contributions) {
  const Index size = contributions.rows();
  const Weights weights(in.weights, in.layout);
  std::vector<TermRow> rows;
  std::vector<Index> person_end;
  for (const Index person : people) {
    for (const auto& [factors, bundle, loadings] : in.terms) {
      for (Index row = in.layout.first_row(person); row < in.layout.end_row(person); ++row) {
        const double factor = (factors.empty() ? 1 : factors[row]) * weights.of_row(row);
        if (bundle[row] >= 0 && !std::isnan(factor))
          rows.push_back({&loadings[bundle[row] * size], factor});
      }
    }
    person_end.push_back(length(rows));
  }
  if (size >= 10 * kWide) return write_strips<10>(rows, person_end, contributions);
  if (size >= kWide) return write_strips<1>(rows, person_end, contributions);
  contributions.setZero();
  for (Index p = 0, r = 0; p < length(person_end); ++p) {
    for (; r < person_end[p]; ++r)
      contributions.col(p) += rows[r].factor * Eigen::Map<const Vector>(rows[r].loadings, size);
  }
}

}  // namespace earndyn
