#include "core/fitting/replicates.hpp"

#include <numeric>

#include "core/scores/scores.hpp"
#include "core/support/dense.hpp"
#include "core/support/random.hpp"

namespace earndyn {
namespace {

// A cell's variance counts as zero below this share of its squared moment.
constexpr double kNoVariance = 1e-20;
// A correlation matrix counts as singular when a squared pivot falls below this.
constexpr double kSingular = 1e-12;

}  // namespace

Vector draw_frequencies(std::uint64_t seed, std::uint64_t replicate,
                        std::span<const std::uint64_t> keys, bool poisson) {
  Random random(seed, replicate);
  const Index n = length(keys);
  Vector frequency = Vector::Zero(n);
  if (poisson) {
    const std::uint64_t salt = random.bits();
    for (Index i = 0; i < n; ++i) frequency[i] = Random(salt, keys[i]).poisson_one();
  } else {
    for (Index i = 0; i < n; ++i) frequency[Index(random.bits() % std::uint64_t(n))] += 1;
  }
  return frequency;
}

Replicator::Replicator(ReplicateData data, ReplicateCells cells, ReplicateFit fit)
    : data_(std::move(data)), cells_(std::move(cells)), fit_(std::move(fit)) {
  require(data_.layout && fit_.tape, "a layout and a tape are needed");
  for (const auto& step : data_.steps) require(step != nullptr, "a step is missing");
  data_.layout->require_fits(view(data_.log_earnings), view(data_.survey_weights));
  data_.tails.require_fits(*data_.layout);
  require(length(data_.unit) == data_.layout->n_people(), "each person needs a unit");
  require_within(data_.unit, 0, length(data_.keys), "a unit has no key");
  require_within(cells_.entry_slot, 0, data_.layout->grid().n_slots(cells_.order),
                 "an entry's slot is out of range");
  require_ranges(cells_.cell_start, length(cells_.entry_slot), "cell_start must cut the entries");
  require(length(cells_.cell_start) == fit_.tape->n_outputs() + 1, "the tape has other cells");
  require(fit_.starts.rows() >= 1, "a start is needed");
  require_within(fit_.needed, 0, fit_.tape->n_parameters(), "a parameter is out of range");
  fit_.given.target.setZero(fit_.tape->n_outputs());
  if (fit_.weighting == Weighting::kGiven) fit_.given.require_fits(fit_.tape->n_outputs());
}

Replicator::Sample Replicator::resample(std::uint64_t seed, std::uint64_t replicate) const {
  Sample sample;
  sample.unit_frequency = draw_frequencies(seed, replicate, data_.keys, data_.poisson);
  sample.weights = sample.frequency = sample.unit_frequency(data_.unit);
  if (data_.survey_weights.size() > 0) sample.weights.array() *= data_.survey_weights.array();
  sample.values = data_.log_earnings;
  data_.tails.refit(*data_.layout, view(data_.survey_weights), sample.frequency, sample.values);
  const Vector refitted = data_.tails.row.empty() ? Vector() : sample.values;
  const Vector& log_earnings = data_.tails.row.empty() ? data_.log_earnings : refitted;
  const StepInputs inputs{*data_.layout, view(log_earnings), view(sample.weights)};
  for (const auto& step : data_.steps) {
    step->apply(inputs, {sample.values.data(), std::size_t(sample.values.size())});
  }
  if (!data_.earlier.empty()) sample.values = differences(view(sample.values), data_.earlier);
  return sample;
}

Vector Replicator::cell_totals(const Vector& by_slot) const {
  Vector totals = Vector::Zero(length(cells_.cell_start) - 1);
  for (Index m = 0; m < totals.size(); ++m) {
    for (Index e = cells_.cell_start[m]; e < cells_.cell_start[m + 1]; ++e) {
      totals[m] += by_slot[cells_.entry_slot[e]];
    }
  }
  return totals;
}

// A cell that this replicate leaves empty or too small gets weight zero.
void Replicator::find_moments(Sample& s, Workers& workers) const {
  const auto sums_with = [&](const Vector& weights) {
    return moment_sums(*data_.layout, view(s.values), view(weights), cells_.order, workers);
  };
  const SlotSums sums = sums_with(s.weights);
  s.cell_weights = cell_totals(sums.weights);
  if (cells_.min_count > 1) {
    const Vector counts = data_.survey_weights.size() > 0
                              ? cell_totals(sums_with(s.frequency).weights)
                              : s.cell_weights;
    s.cell_weights = (counts.array() < cells_.min_count).select(0.0, s.cell_weights);
  }
  s.moments = cell_totals(sums.products);
  s.shares.resize(length(cells_.entry_slot));
  for (Index m = 0; m < s.moments.size(); ++m) {
    const double scale = s.cell_weights[m] > 0 ? 1 / s.cell_weights[m] : 0;
    s.moments[m] *= scale;
    for (Index e = cells_.cell_start[m]; e < cells_.cell_start[m + 1]; ++e) {
      s.shares[e] = scale * sums.weights[cells_.entry_slot[e]];
    }
  }
}

// A unit drawn f times is f units, so its score enters with the square root of f.
Matrix Replicator::moment_covariance(const Sample& s, bool diagonal, Workers& workers) const {
  const Index n_cells = s.moments.size();
  std::vector<int> slot_cell(data_.layout->grid().n_slots(cells_.order), -1), column(n_cells);
  std::vector<Index> row_start(n_cells + 1);
  std::vector<double> value(n_cells);
  std::iota(column.begin(), column.end(), 0);
  std::iota(row_start.begin(), row_start.end(), 0);
  for (int m = 0; m < n_cells; ++m) {
    value[m] = s.cell_weights[m] > 0 ? 1 / s.cell_weights[m] : 0;
    for (Index e = cells_.cell_start[m]; e < cells_.cell_start[m + 1]; ++e) {
      slot_cell[cells_.entry_slot[e]] = m;
    }
  }
  const Projection projection(cells_.order, slot_cell, s.moments, n_cells, row_start, column,
                              value);
  const Vector weights = s.weights.cwiseQuotient(s.frequency.cwiseMax(1).cwiseSqrt());
  const ScoreInputs inputs{*data_.layout, view(s.values), view(weights), projection};
  if (!data_.clustered) {
    return diagonal ? Matrix(score_squares(inputs, workers)) : score_outer(inputs, workers);
  }
  const Matrix totals = score_totals(inputs, data_.unit, length(data_.keys), workers).transpose();
  if (diagonal) return totals.rowwise().squaredNorm();
  Matrix covariance = Matrix::Zero(n_cells, n_cells);
  add_gram(totals, covariance);
  mirror_lower(covariance);
  return covariance;
}

bool Replicator::find_weights(const Sample& s, Distance& distance, Workers& workers) const {
  const Vector used = (s.cell_weights.array() > 0).cast<double>();
  if (fit_.weighting == Weighting::kCount) {
    distance.diagonal = s.cell_weights;
  } else if (fit_.weighting == Weighting::kGiven && fit_.given.dense.size() == 0) {
    distance.diagonal = fit_.given.diagonal.cwiseProduct(used);
  } else if (fit_.weighting == Weighting::kGiven) {
    distance.dense = used.asDiagonal() * fit_.given.dense * used.asDiagonal();
  } else {
    const bool diagonal = fit_.weighting == Weighting::kDiagonal;
    Matrix covariance = moment_covariance(s, diagonal, workers);
    Vector variance = diagonal ? Vector(covariance.col(0)) : Vector(covariance.diagonal());
    variance.array() += 1 - used.array();
    if (!(variance.array() > kNoVariance * s.moments.array().square()).all()) return false;
    distance.diagonal = used.cwiseQuotient(variance);
    if (diagonal) return true;
    const Vector scale = distance.diagonal.cwiseSqrt();
    covariance = scale.asDiagonal() * covariance * scale.asDiagonal();
    covariance.diagonal().setOnes();
    if (!invert_positive(covariance, kSingular)) return false;
    distance.dense = scale.asDiagonal() * covariance * scale.asDiagonal();
  }
  return true;
}

Solution Replicator::run(std::uint64_t seed, std::uint64_t replicate, Workers& workers) const {
  Sample sample = resample(seed, replicate);
  find_moments(sample, workers);
  Solution best{Vector::Constant(fit_.tape->n_parameters(), kMissing)};
  Distance distance{sample.moments, {}, {}};
  if (!find_weights(sample, distance, workers)) {
    best.outcome = Outcome::kSingularWeights;
    return best;
  }
  Evaluator model(*fit_.tape, view(sample.shares));
  if (!(sample.cell_weights.array() > 0).all()) {
    model.linearise(view(Vector(fit_.starts.row(0))));
    const Vector reach = model.normal_matrix(sample.cell_weights).diagonal();
    for (const int p : fit_.needed) {
      if (reach[p] == 0) best.outcome = Outcome::kLostParameter;
    }
    if (best.outcome == Outcome::kLostParameter) return best;
  }
  for (Index i = 0; i < fit_.starts.rows(); ++i) {
    Solution found = minimise(model, distance, fit_.bounds, fit_.starts.row(i), fit_.rule, workers);
    const bool improves = found.outcome == Outcome::kConverged &&
                          (best.outcome != Outcome::kConverged || found.objective < best.objective);
    if (i == 0 || improves) best = std::move(found);
  }
  return best;
}

}  // namespace earndyn
