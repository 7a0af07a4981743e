// Implements the normal-theory covariance, a cohort at a time.
#include "core/moments/normal_theory.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <array>
#include <cmath>
#include <tuple>
#include <utility>

#include "core/support/dense.hpp"

namespace earndyn {
namespace {

// A first step with variances at or below zero would call some changes in earnings free of noise,
// and give them endless weight. No eigenvalue is taken as less than this share of the mean
// variance.
constexpr double kLeastEigenvalue = 0.02;
constexpr Index kPatternsAtOnce = 512;

}  // namespace

NormalTheory::NormalTheory(const SlotGrid& grid, std::span<const int> slot_cell, Index n_cells,
                           const Vector& by_slot)
    : cohorts_(grid.n_cohorts()) {
  require(length(slot_cell) == grid.n_slots(2) && by_slot.size() == grid.n_slots(2),
          "each pair slot needs a cell and a covariance");
  require(n_cells >= 1 && n_cells <= kMaxDoubles / n_cells, "n_cells is out of range");
  require_within(slot_cell, -1, n_cells, "a slot points to no cell");
  column_end_.assign(n_cells, 0);
  for (Index c = 0; c < grid.n_cohorts(); ++c) {
    auto& [waves, pairs, covariance] = cohorts_[c];
    const auto slot = [&](int j, int k) { return grid.pairs(c) + SlotGrid::pair_offset(j, k); };
    std::vector<int> place(grid.width(c), -1);
    for (int j = 0; j < grid.width(c); ++j) {
      for (int k = 0; k <= j; ++k) {
        if (slot_cell[slot(j, k)] < 0) continue;
        pairs.push_back({slot_cell[slot(j, k)], j, k});
        place[j] = place[k] = 0;
      }
    }
    require(length(pairs) * length(pairs) <= kMaxDoubles, "a cohort has too many pairs of waves");
    for (int j = 0; j < grid.width(c); ++j) {
      if (place[j] == 0) place[j] = int(waves.size()), waves.push_back(j);
    }
    std::ranges::stable_sort(pairs, {}, &Pair::cell);
    for (Pair& pair : pairs) {
      pair.later = place[pair.later], pair.earlier = place[pair.earlier];
      column_end_[pair.cell] = std::max<Index>(column_end_[pair.cell], pairs.back().cell + 1);
    }
    covariance.resize(length(waves), length(waves));
    for (Index j = 0; j < length(waves); ++j) {
      for (Index k = 0; k <= j; ++k)
        covariance(j, k) = covariance(k, j) = by_slot[slot(waves[j], waves[k])];
    }
  }
  is_usable_ =
      std::ranges::all_of(cohorts_, [](const Cohort& c) { return c.covariance.allFinite(); }) &&
      std::ranges::any_of(cohorts_, [](const Cohort& c) { return c.covariance.any(); });
  if (is_usable_) raise_small_eigenvalues();
}

void NormalTheory::raise_small_eigenvalues() {
  double total = 0, count = 0;
  for (const Cohort& cohort : cohorts_) {
    total += cohort.covariance.diagonal().cwiseAbs().sum(), count += double(cohort.waves.size());
  }
  const double least = kLeastEigenvalue * total / count;
  for (Cohort& cohort : cohorts_) {
    Matrix shifted = cohort.covariance;
    shifted.diagonal().array() -= least;
    if (shifted.size() == 0 || shifted.llt().info() == Eigen::Success) continue;
    const Eigen::SelfAdjointEigenSolver<Matrix> spectrum(cohort.covariance);
    const Matrix& vectors = spectrum.eigenvectors();
    cohort.covariance.setZero();
    add_outer_product(1, vectors * spectrum.eigenvalues().cwiseMax(least).asDiagonal(), vectors,
                      cohort.covariance);
  }
}

Matrix NormalTheory::shared_weight(const Cohort& cohort, const Chunk& people, const Layout& layout,
                                   Doubles values, Doubles squares, Workers& workers) {
  using Mask = std::array<std::uint64_t, kMaxWaves / 64>;
  const Weights weights(squares, layout);
  const int origin = layout.grid().first_wave(people.cohort);
  std::vector<std::tuple<Mask, double, Index>> patterns;  // With the person's weight and number.
  for (Index person = people.begin; person < people.end; ++person) {
    if (!weights.counts(layout, person)) continue;
    Mask seen{};
    for (Index row = layout.first_row(person); row < layout.end_row(person); ++row) {
      const int wave = layout.wave(row) - origin;
      seen[wave / 64] |= std::uint64_t{!std::isnan(values[row])} << wave % 64;
    }
    patterns.emplace_back(seen, weights.of_person(person), person);
  }
  std::ranges::sort(patterns);
  const Index n_pairs = length(cohort.pairs);
  Matrix shared = Matrix::Zero(n_pairs, n_pairs);
  Matrix has(n_pairs, std::min(kPatternsAtOnce, length(patterns)));
  std::vector<double> is_seen(cohort.waves.size());
  std::vector<double> row_weight(layout.grid().width(people.cohort), 1.0);
  Index filled = 0;
  for (auto next = patterns.begin(); next != patterns.end();) {
    auto [seen, total, person] = *next++;
    if (weights.are_by_row()) {
      for (Index row = layout.first_row(person); row < layout.end_row(person); ++row)
        row_weight[layout.wave(row) - origin] = std::sqrt(weights.of_row(row));
    } else {
      for (; next != patterns.end() && get<0>(*next) == seen; ++next) total += get<1>(*next);
    }
    for (Index i = 0; const int wave : cohort.waves)
      is_seen[i++] = double(seen[wave / 64] >> wave % 64 & 1);
    const double root = std::sqrt(total);
    for (Index i = 0; const auto& [cell, later, earlier] : cohort.pairs)
      has(i++, filled) = root * row_weight[cohort.waves[later]] * is_seen[later] * is_seen[earlier];
    if (++filled < has.cols() && next != patterns.end()) continue;
    workers.check();
    add_gram(has.leftCols(std::exchange(filled, 0)), shared);
  }
  return shared;
}

void NormalTheory::add_cohort(const Cohort& cohort, const Matrix& shared, BandMatrix& sum) {
  const std::vector<Pair>& pairs = cohort.pairs;
  const Index n_pairs = length(pairs);
  Matrix of_later(n_pairs, length(cohort.waves)), of_earlier(n_pairs, length(cohort.waves));
  for (Index i = 0; i < n_pairs; ++i) {
    of_later.row(i) = cohort.covariance.col(pairs[i].later);
    of_earlier.row(i) = cohort.covariance.col(pairs[i].earlier);
  }
  Vector terms(n_pairs);
  for (Index j = 0; j < n_pairs; ++j) {
    const auto [cell, c, d] = pairs[j];
    const auto rest = [&](const Matrix& table, Index k) {
      return table.col(k).tail(n_pairs - j).array();
    };
    terms.tail(n_pairs - j) = rest(shared, j) * (rest(of_later, c) * rest(of_earlier, d) +
                                                 rest(of_later, d) * rest(of_earlier, c));
    double* column = sum.from_diagonal(cell);
    for (Index i = j; i < n_pairs; ++i) column[pairs[i].cell - cell] += terms[i];
    // A cell that is pooled over years holds several pairs of one cohort, and each two meet twice.
    for (Index i = j + 1; i < n_pairs && pairs[i].cell == cell; ++i) column[0] += terms[i];
  }
}

BandMatrix NormalTheory::of_sums(const Layout& layout, Doubles values, Doubles squares,
                                 Workers& workers) const {
  layout.require_fits(values, squares);
  require(layout.grid().n_cohorts() == length(cohorts_), "the layout has other cohorts");
  BandMatrix sum(column_end_);
  for (const Chunk& people : layout.chunks(std::max<Index>(layout.n_people(), 1))) {
    const Cohort& cohort = cohorts_[people.cohort];
    add_cohort(cohort, shared_weight(cohort, people, layout, values, squares, workers), sum);
  }
  return sum;
}

}  // namespace earndyn
