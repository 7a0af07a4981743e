// Implements a replicate's minimum-distance fit: its moments, its weight matrix and its search.
#include "core/replicates/distance_refit.hpp"

#include <numeric>

#include "core/contributions/contributions.hpp"
#include "core/moments/moment_sums.hpp"
#include "core/moments/normal_theory.hpp"
#include "core/support/dense.hpp"

namespace earndyn {
namespace {

// A cell's variance counts as zero below this share of its squared moment.
constexpr double kNoVariance = 1e-20;

// Returns the covariance of a replicate's sample moments, or a column of their variances if
// `diagonal`. A person drawn f times is f people, so the person's moment contribution enters with
// the square root of f.
Matrix covariance_of_moments(const Resampler& resampler, bool clustered, const Draw& draw,
                             int order, const CellMoments& sample, bool diagonal,
                             Workers& workers) {
  const Index n_cells = sample.moments.size();
  std::vector<int> column(n_cells);
  std::vector<Index> row_start(n_cells + 1);
  std::vector<double> value(n_cells);
  std::iota(column.begin(), column.end(), 0);
  std::iota(row_start.begin(), row_start.end(), 0);
  for (Index m = 0; m < n_cells; ++m) value[m] = sample.weights[m] > 0 ? 1 / sample.weights[m] : 0;
  const Projection projection(order, sample.slot_cell, sample.moments, n_cells, row_start, column,
                              value);
  const People& people = resampler.people();
  const Vector weights =
      draw.weights.cwiseQuotient(people.like_weights(draw.frequency.cwiseMax(1).cwiseSqrt()));
  const ContributionInputs inputs{*people.layout, view(draw.values), view(weights), projection};
  if (!clustered) {
    return diagonal ? Matrix(contribution_squares(inputs, workers))
                    : contribution_outer(inputs, workers);
  }
  const Matrix totals =
      contribution_totals(inputs, people.unit, resampler.n_units(), workers).transpose();
  if (diagonal) return totals.rowwise().squaredNorm();
  Matrix covariance = Matrix::Zero(n_cells, n_cells);
  add_gram(totals, covariance);
  mirror_lower(covariance);
  return covariance;
}

}  // namespace

DistanceRefit::DistanceRefit(CellPlan cells, SearchPlan search, Weighting weighting, Distance given,
                             std::optional<FirstStepPlan> first_step)
    : cells_(std::move(cells)),
      search_(std::move(search)),
      weighting_(weighting),
      given_(std::move(given)),
      first_step_(std::move(first_step)) {
  require(search_.tape != nullptr, "a tape is needed");
  require_within(cells_.entry_slot, 0, cells_.grid.n_slots(cells_.order),
                 "an entry's slot is out of range");
  require(cells_.entry_cohort.size() == cells_.entry_slot.size(), "each entry needs a cohort");
  require_within(cells_.entry_cohort, 0, cells_.grid.n_cohorts(), "a cohort is out of range");
  require_ranges(cells_.cell_start, length(cells_.entry_slot), "cell_start must cut the entries");
  require(n_cells() == search_.tape->n_outputs(), "the tape has other cells");
  require(search_.starts.rows() >= 1, "a start is needed");
  require_within(search_.needed, 0, search_.tape->n_parameters(), "a parameter is out of range");
  given_.target.setZero(n_cells());
  if (weighting_ == Weighting::kGiven) given_.require_fits(n_cells());
  require(first_step_.has_value() == (weighting_ == Weighting::kEfficient),
          "efficient weights, and no others, need a first step");
  if (first_step_) {
    require(cells_.order == 2, "efficient weights are for second moments");
    require(first_step_->covariances &&
                first_step_->covariances->n_outputs() == length(first_step_->output_slot),
            "each covariance needs a slot");
    require_within(first_step_->output_slot, 0, cells_.grid.n_slots(2), "a slot is out of range");
  }
  std::vector<std::pair<int, int>> cohort_range(n_cells(), {cells_.grid.n_cohorts(), 0});
  for (Index m = 0; m < n_cells(); ++m) {
    for (Index e = cells_.cell_start[m]; e < cells_.cell_start[m + 1]; ++e) {
      cohort_range[m].first = std::min(cohort_range[m].first, cells_.entry_cohort[e]);
      cohort_range[m].second = std::max(cohort_range[m].second, cells_.entry_cohort[e]);
    }
    by_cohort_.push_back(m);
  }
  std::ranges::stable_sort(by_cohort_, {}, [&](Index m) { return cohort_range[m]; });
}

double DistanceRefit::fewest_people(Index cell, const Vector& counts) const {
  Vector largest = Vector::Zero(cells_.grid.n_cohorts());
  for (Index e = cells_.cell_start[cell]; e < cells_.cell_start[cell + 1]; ++e) {
    double& cohort_largest = largest[cells_.entry_cohort[e]];
    cohort_largest = std::max(cohort_largest, counts[cells_.entry_slot[e]]);
  }
  return largest.sum();
}

CellMoments DistanceRefit::cell_moments(const Vector& products, const Vector& weights,
                                        const Vector& counts) const {
  const Index n_slots = cells_.grid.n_slots(cells_.order);
  require(products.size() == n_slots && weights.size() == n_slots && counts.size() == n_slots,
          "each slot needs its sums");
  CellMoments sample{Vector::Zero(n_cells()), Vector::Zero(n_cells()),
                     Vector::Zero(length(cells_.entry_slot)), std::vector<int>(n_slots, -1)};
  for (Index m = 0; m < n_cells(); ++m) {
    if (cells_.min_count > 1 && fewest_people(m, counts) < cells_.min_count) continue;
    const Index begin = cells_.cell_start[m], end = cells_.cell_start[m + 1];
    double product = 0, weight = 0;
    for (Index e = begin; e < end; ++e) {
      product += products[cells_.entry_slot[e]], weight += weights[cells_.entry_slot[e]];
    }
    if (!(weight > 0)) continue;
    const double scale = 1 / weight;
    sample.moments[m] = scale * product, sample.weights[m] = weight;
    for (Index e = begin; e < end; ++e) {
      const int slot = cells_.entry_slot[e];
      sample.shares[e] = scale * weights[slot];
      sample.slot_cell[slot] = weights[slot] > 0 ? int(m) : -1;
    }
  }
  return sample;
}

void DistanceRefit::require_fits(const CellMoments& sample) const {
  require(sample.moments.size() == n_cells(), "the moments are of other cells");
}

Vector DistanceRefit::first_step(const CellMoments& sample, Workers& workers) const {
  require(first_step_.has_value(), "only efficient weights have a first step");
  require_fits(sample);
  Evaluator model(*search_.tape, view(sample.shares));
  return first_step(sample, model, workers);
}

Vector DistanceRefit::first_step(const CellMoments& sample, Evaluator& model,
                                 Workers& workers) const {
  const auto& [start, covariances, output_slot] = *first_step_;
  const Solution first_fit = minimise(model, {sample.moments, sample.weights, {}}, search_.bounds,
                                      start, search_.rule, workers);
  const Vector ones = Vector::Ones(covariances->n_shares());
  Vector by_slot = Vector::Zero(cells_.grid.n_slots(2));
  by_slot(output_slot) = Evaluator(*covariances, view(ones)).values(view(first_fit.parameters));
  return by_slot;
}

std::optional<Distance> DistanceRefit::inverse_weighted_distance(const CellMoments& sample,
                                                                 BandMatrix covariance,
                                                                 Workers& workers) const {
  const Vector used = (sample.weights.array() > 0).cast<double>();
  const Vector& scale = weighting_ == Weighting::kEfficient ? sample.weights : used;
  auto factor = std::make_shared<BandFactor>(std::move(covariance), by_cohort_, scale, workers);
  if (factor->is_singular()) return {};
  return Distance{sample.moments, {}, {}, std::move(factor)};
}

std::optional<Distance> DistanceRefit::distance_from(const CellMoments& sample,
                                                     const Matrix& moment_covariance,
                                                     Workers& workers) const {
  const Vector used = (sample.weights.array() > 0).cast<double>();
  if (weighting_ == Weighting::kCount) return Distance{sample.moments, sample.weights, {}};
  if (weighting_ == Weighting::kGiven) {
    if (given_.dense.size() == 0)
      return Distance{sample.moments, given_.diagonal.cwiseProduct(used), {}};
    return Distance{sample.moments, {}, used.asDiagonal() * given_.dense * used.asDiagonal()};
  }
  const bool diagonal = weighting_ == Weighting::kDiagonal;
  require(moment_covariance.rows() == n_cells() &&
              moment_covariance.cols() == (diagonal ? 1 : n_cells()),
          "the covariance does not match the cells");
  Vector variance =
      diagonal ? Vector(moment_covariance.col(0)) : Vector(moment_covariance.diagonal());
  variance.array() += 1 - used.array();
  if (!(variance.array() > kNoVariance * sample.moments.array().square()).all()) return {};
  if (diagonal) return Distance{sample.moments, used.cwiseQuotient(variance), {}};
  return inverse_weighted_distance(sample, BandMatrix::of(moment_covariance, by_cohort_), workers);
}

bool DistanceRefit::loses_a_parameter(const CellMoments& sample, Evaluator& model) const {
  if ((sample.weights.array() > 0).all()) return false;
  model.linearise(view(Vector(search_.starts.row(0))));
  Vector reach = Vector::Zero(lanes_for(model.n_parameters()) * kLane);
  for (Index m = 0; m < n_cells(); ++m) {
    model.for_each_lane(m, [&](int first, const Lane& lane) {
      lane_at(&reach[first]) += sample.weights[m] * lane.square();
    });
  }
  return std::ranges::any_of(search_.needed, [&](int p) { return reach[p] == 0; });
}

Solution DistanceRefit::search(const CellMoments& sample, Evaluator& model,
                               const std::optional<Distance>& distance, Workers& workers) const {
  Solution best{Vector::Constant(model.n_parameters(), kMissing)};
  if (!distance || loses_a_parameter(sample, model)) {
    best.status = distance ? Status::kLostParameter : Status::kSingularWeights;
    return best;
  }
  for (Index i = 0; i < search_.starts.rows(); ++i) {
    Solution candidate =
        minimise(model, *distance, search_.bounds, search_.starts.row(i), search_.rule, workers);
    const bool improves =
        candidate.status == Status::kConverged &&
        (best.status != Status::kConverged || candidate.objective < best.objective);
    if (i == 0 || improves) best = std::move(candidate);
  }
  return best;
}

Solution DistanceRefit::refit(const CellMoments& sample, const Matrix& moment_covariance,
                              Workers& workers) const {
  require_fits(sample);
  Evaluator model(*search_.tape, view(sample.shares));
  return search(sample, model, distance_from(sample, moment_covariance, workers), workers);
}

Solution DistanceRefit::run(const Resampler& resampler, bool clustered, std::uint64_t seed,
                            std::uint64_t replicate, Workers& workers) const {
  const People& people = resampler.people();
  const Draw draw = resampler.draw(seed, replicate);
  const auto sums_with = [&](const Vector& weights) {
    return moment_sums(*people.layout, view(draw.values), view(weights), cells_.order, workers);
  };
  const SlotSums sums = sums_with(draw.weights);
  const bool counts_differ = cells_.min_count > 1 && people.survey_weights.size() > 0;
  const CellMoments sample =
      cell_moments(sums.products, sums.weights,
                   counts_differ ? sums_with(draw.frequency).weights : sums.weights);
  if (weighting_ != Weighting::kEfficient) {
    const bool diagonal = weighting_ == Weighting::kDiagonal;
    const Matrix moment_covariance =
        diagonal || weighting_ == Weighting::kOptimal
            ? covariance_of_moments(resampler, clustered, draw, cells_.order, sample, diagonal,
                                    workers)
            : Matrix();
    return refit(sample, moment_covariance, workers);
  }
  // The covariance goes straight into its band, which is a fraction of the whole matrix.
  std::vector<int> row_of_cell(n_cells()), slot_row = sample.slot_cell;
  for (int row = 0; row < n_cells(); ++row) row_of_cell[by_cohort_[row]] = row;
  for (int& cell : slot_row) cell = cell < 0 ? -1 : row_of_cell[cell];
  Evaluator model(*search_.tape, view(sample.shares));
  const NormalTheory theory(cells_.grid, slot_row, n_cells(), first_step(sample, model, workers));
  if (!theory.is_usable()) return search(sample, model, {}, workers);
  const Vector squares =
      draw.weights.cwiseAbs2().cwiseQuotient(people.like_weights(draw.frequency.cwiseMax(1)));
  BandMatrix covariance = theory.of_sums(*people.layout, view(draw.values), view(squares), workers);
  return search(sample, model, inverse_weighted_distance(sample, std::move(covariance), workers),
                workers);
}

}  // namespace earndyn
