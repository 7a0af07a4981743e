// Implements the sample rules (dropping, trimming, scaling) and the first-stage regression.
#include "core/moments/steps.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "core/support/dense.hpp"

namespace earndyn {
namespace {

// A regressor is collinear when the others leave this little of the largest sum of squares.
constexpr double kCollinear = 1e-11;
constexpr Index kRowsPerBatch = 256;
constexpr Index kRowsPerTask = 1 << 18;
// A wider regression takes its years in turn, since each holds its own normal equations.
constexpr Index kMaxColumnsAtOnce = 512;

// Runs task(0..count-1), in parallel if the inputs have workers.
void for_each_task(const StepInputs& in, Index count, const std::function<void(Index)>& task) {
  if (in.workers) return in.workers->for_each(count, task);
  for (Index i = 0; i < count; ++i) task(i);
}

// Calls visit(row) for every row, in parallel if the inputs have workers.
void for_each_row(const StepInputs& in, auto visit) {
  const Index n_rows = in.layout.n_rows();
  for_each_task(in, (n_rows + kRowsPerTask - 1) / kRowsPerTask, [&](Index task) {
    const Index end = std::min(n_rows, (task + 1) * kRowsPerTask);
    for (Index row = task * kRowsPerTask; row < end; ++row) visit(row);
  });
}

// Calls visit(row, label, weight) for each row that has a value, a label other than -1 and a
// positive weight.
void for_each_counted(const StepInputs& in, Doubles values, const int* label, auto visit) {
  const Weights weights(in.weights, in.layout);
  for (Index row = 0; weights.are_by_row() && row < in.layout.n_rows(); ++row) {
    const double weight = weights.of_row(row);
    if (weight > 0 && label[row] >= 0 && !std::isnan(values[row])) visit(row, label[row], weight);
  }
  for (Index person = 0; !weights.are_by_row() && person < in.layout.n_people(); ++person) {
    const double weight = weights.of_person(person);
    const Index end = weight > 0 ? in.layout.end_row(person) : 0;
    for (Index row = in.layout.first_row(person); row < end; ++row) {
      if (label[row] >= 0 && !std::isnan(values[row])) visit(row, label[row], weight);
    }
  }
}

// Returns the histogram bin of a value. Bins are 1/128 wide and start at -8, which covers log
// earnings and residuals. The first and the last hold all that lies beyond.
int bin_of(double value) {
  const double place = (value + 8) * 128;
  return !(place < TrimTails::kBins) ? TrimTails::kBins - 1 : place > 0 ? int(place) : 0;
}

// Finds a weighted lower quantile in one pass. It keeps only the lowest values offered, up to just
// over `share` of the `total` weight.
class LowerTail {
 public:
  LowerTail(double share, double total)
      : budget_(share * total * (1 + 1e-10)), room_(budget_ + 1e-9 * total) {}

  // Considers one observation, and keeps it if it may lie in the tail.
  void offer(double value, double weight) {
    if (value < cutoff_) take({value, weight});
  }

  // Returns the trimming threshold: the lowest value at which the running weight exceeds the share.
  double threshold() {
    std::sort_heap(heap_.begin(), heap_.end());
    double running = 0;
    for (const auto& [value, weight] : heap_) {
      if ((running += weight) > budget_) return value;
    }
    return heap_.empty() ? -kInfinity : heap_.back().value;
  }

 private:
  struct Weighted {
    double value, weight;
    bool operator<(const Weighted& other) const { return value < other.value; }
  };

  // Adds an observation to the heap, and drops the largest ones that the tail no longer needs.
  void take(Weighted item) {
    heap_.push_back(item);
    std::push_heap(heap_.begin(), heap_.end());
    for (kept_weight_ += item.weight; heap_.size() > 1 && kept_weight_ - heap_[0].weight > room_;) {
      kept_weight_ -= heap_[0].weight;
      std::pop_heap(heap_.begin(), heap_.end());
      heap_.pop_back();
    }
    if (kept_weight_ > room_) cutoff_ = heap_[0].value;
  }

  double budget_, room_;  // The second allows for rounding in `kept_weight_`.
  double kept_weight_ = 0, cutoff_ = kInfinity;
  std::vector<Weighted> heap_;
};

// Solves gram * b = moment for the least-squares coefficients b, by Cholesky with pivoting.
// Collinear regressors get zero.
Vector solve_normal_equations(const Matrix& gram, const Vector& moment) {
  const Index size = moment.size();
  Matrix factor(size, size);
  Vector left = gram.diagonal(), forward(size), rest = moment;
  const double negligible = kCollinear * left.maxCoeff();
  std::vector<Index> pivots;
  for (Index pivot = 0; length(pivots) < size && left.maxCoeff(&pivot) > negligible;) {
    const Index k = length(pivots);
    const double root = std::sqrt(left[pivot]);
    factor.col(k) = gram.col(pivot);
    for (Index j = 0; j < k; ++j) factor.col(k) -= factor(pivot, j) * factor.col(j);
    factor.col(k) /= root;
    forward[k] = rest[pivot] / root;
    rest -= forward[k] * factor.col(k);
    left -= factor.col(k).cwiseAbs2();
    left[pivot] = 0;
    pivots.push_back(pivot);
  }
  Vector coefficients = Vector::Zero(size);
  for (Index k = length(pivots) - 1; k >= 0; --k) {
    coefficients[pivots[k]] = (forward[k] - factor.col(k).dot(coefficients)) / factor(pivots[k], k);
  }
  return coefficients;
}

}  // namespace

void Step::require_fits(const StepInputs& in, Doubles values) const {
  require(in.layout.n_rows() == n_rows_, "the step was made for other rows");
  in.layout.require_fits(in.log_earnings, in.weights);
  in.layout.require_fits(values, {});
}

void Step::apply(const StepInputs& in, std::span<double> values) const {
  require_fits(in, values);
  change(in, values);
}

DropRows::DropRows(Index n_rows, std::vector<Index> rows) : Step(n_rows), rows_(std::move(rows)) {
  require_within(rows_, 0, n_rows, "a row is out of range");
}

void DropRows::change(const StepInputs&, std::span<double> values) const {
  for (const Index row : rows_) values[row] = kMissing;
}

void RequireWaves::change(const StepInputs& in, std::span<double> values) const {
  for (Index person = 0; person < in.layout.n_people(); ++person) {
    const auto rows = values.subspan(in.layout.first_row(person),
                                     in.layout.end_row(person) - in.layout.first_row(person));
    if (std::ranges::count_if(rows, [](double v) { return v == v; }) < fewest_) {
      std::ranges::fill(rows, kMissing);
    }
  }
}

TrimTails::TrimTails(std::vector<int> group, Index n_groups, double share, bool on_earnings)
    : Step(length(group)),
      group_(std::move(group)),
      n_groups_(n_groups),
      share_(share),
      on_earnings_(on_earnings) {
  require(n_groups >= 0 && n_groups <= kMaxDoubles / 64, "too many groups");
  require_within(group_, -1, n_groups, "a group is out of range");
  require(share >= 0 && share < 0.5, "the share must be from 0 to under 0.5");
}

void TrimTails::change(const StepInputs& in, std::span<double> values) const {
  const Doubles ranked = on_earnings_ ? in.log_earnings : values;
  std::vector<double> totals(n_groups_), thresholds[2];
  for_each_counted(in, values, group_.data(), [&](Index row, int group, double weight) {
    if (!std::isnan(ranked[row])) totals[group] += weight;
  });
  for_each_task(in, 2, [&](Index side) {
    const double sign = side == 0 ? 1 : -1;
    std::vector<LowerTail> tails;
    for (const double total : totals) tails.emplace_back(share_, total);
    for_each_counted(in, values, group_.data(), [&](Index row, int group, double weight) {
      tails[group].offer(sign * ranked[row], weight);
    });
    for (LowerTail& tail : tails) thresholds[side].push_back(sign * tail.threshold());
  });
  drop_beyond(in, values, thresholds[0], thresholds[1]);
}

void TrimTails::drop_beyond(const StepInputs& in, std::span<double> values, Doubles lowest,
                            Doubles highest) const {
  require_fits(in, values);
  require(length(lowest) == n_groups_ && length(highest) == n_groups_, "each group needs limits");
  const Doubles ranked = on_earnings_ ? in.log_earnings : values;
  for_each_row(in, [&](Index row) {
    const int group = group_[row];
    if (group >= 0 && (ranked[row] < lowest[group] || ranked[row] > highest[group]))
      values[row] = kMissing;
  });
}

RowMatrix TrimTails::histogram(const StepInputs& in, Doubles values) const {
  require_fits(in, values);
  require(n_groups_ <= kMaxDoubles / kBins, "too many groups");
  const Doubles ranked = on_earnings_ ? in.log_earnings : values;
  std::vector<double> totals(n_groups_ * kBins), entries;
  for_each_counted(in, values, group_.data(), [&](Index row, int group, double weight) {
    totals[Index{group} * kBins + bin_of(ranked[row])] += weight;
  });
  for (Index place = 0; place < length(totals); ++place) {
    if (totals[place] > 0) entries.insert(entries.end(), {double(place), totals[place]});
  }
  return Eigen::Map<RowMatrix>(entries.data(), length(entries) / 2, 2);
}

RowMatrix TrimTails::values_in_bins(const StepInputs& in, Doubles values,
                                    std::span<const int> bins) const {
  require_fits(in, values);
  require(length(bins) == 2 * n_groups_, "each tail needs a bin");
  const Doubles ranked = on_earnings_ ? in.log_earnings : values;
  std::vector<double> entries;
  for_each_counted(in, values, group_.data(), [&](Index row, int group, double weight) {
    for (const int bin = bin_of(ranked[row]); const int tail : {2 * group, 2 * group + 1}) {
      if (bins[tail] == bin) entries.insert(entries.end(), {double(tail), ranked[row], weight});
    }
  });
  return Eigen::Map<RowMatrix>(entries.data(), length(entries) / 3, 3);
}

Regressors::Regressors(RowMatrix dense) : n_columns_(dense.cols()), dense_(std::move(dense)) {}

Regressors::Regressors(Index n_columns, std::vector<int> starts, std::vector<int> columns,
                       std::vector<double> values)
    : n_columns_(n_columns),
      starts_(std::move(starts)),
      columns_(std::move(columns)),
      values_(std::move(values)) {
  require(!starts_.empty() && starts_[0] == 0 && std::ranges::is_sorted(starts_) &&
              starts_.back() == length(columns_) && columns_.size() == values_.size(),
          "the rows of regressors do not match their entries");
  require_within(columns_, 0, n_columns, "a regressor is out of range");
}

double Regressors::fitted(Index row, const Vector& coefficients) const {
  if (starts_.empty()) return dense_.row(row).dot(coefficients);
  double sum = 0;
  for (int e = starts_[row]; e < starts_[row + 1]; ++e)
    sum += values_[e] * coefficients[columns_[e]];
  return sum;
}

Regressors::Sums::Sums(const Regressors& regressors)
    : x_(regressors),
      gram_(Matrix::Zero(x_.n_columns_, x_.n_columns_)),
      batch_(x_.n_columns_, x_.starts_.empty() ? kRowsPerBatch : 0),
      moment_(Vector::Zero(x_.n_columns_)) {}

void Regressors::Sums::add(Index row, double weight, double total) {
  if (x_.starts_.empty()) {
    const auto x = x_.dense_.row(row).transpose();
    moment_ += total * x;
    batch_.col(filled_++) = std::sqrt(weight) * x;
    if (filled_ == kRowsPerBatch) flush();
    return;
  }
  for (int e = x_.starts_[row]; e < x_.starts_[row + 1]; ++e) {
    moment_[x_.columns_[e]] += total * x_.values_[e];
    for (int f = x_.starts_[row]; f < x_.starts_[row + 1]; ++f) {
      gram_(x_.columns_[f], x_.columns_[e]) += weight * x_.values_[e] * x_.values_[f];
    }
  }
}

void Regressors::Sums::flush() {
  add_gram(batch_.leftCols(filled_), gram_);
  filled_ = 0;
}

Vector Regressors::Sums::coefficients() {
  flush();
  mirror_lower(gram_);
  return solve_normal_equations(gram_, moment_);
}

Matrix Regressors::Sums::system() {
  flush();
  mirror_lower(gram_);
  Matrix both(gram_.rows(), gram_.cols() + 1);
  both << gram_, moment_;
  return both;
}

Regress::Regress(std::vector<int> bundle, std::span<const int> bundle_group, Index n_groups,
                 std::vector<int> bundle_regressors, Regressors regressors)
    : Step(length(bundle)),
      bundle_(std::move(bundle)),
      bundles_(bundle_group, n_groups),
      bundle_regressors_(std::move(bundle_regressors)),
      regressors_(std::move(regressors)) {
  require(bundle_group.size() == bundle_regressors_.size(), "each bundle needs regressors");
  require_within(bundle_, -1, length(bundle_group), "a bundle is out of range");
  require_within(bundle_regressors_, 0, regressors_.n_rows(),
                 "a row of regressors is out of range");
  require(regressors_.n_columns() >= 1 && regressors_.n_columns() <= 4096,
          "1 to 4,096 regressors are needed");
}

std::pair<Vector, Vector> Regress::weights_and_totals(const StepInputs& in, Doubles values) const {
  Vector weight = Vector::Zero(length(bundle_regressors_)), total = weight;
  for_each_counted(in, values, bundle_.data(), [&](Index row, int bundle, double w) {
    weight[bundle] += w;
    total[bundle] += w * in.log_earnings[row];
  });
  return {std::move(weight), std::move(total)};
}

Regressors::Sums Regress::sums_of_group(std::span<const Index> bundles, const Vector& weight,
                                        const Vector& total) const {
  Regressors::Sums sums(regressors_);
  for (const Index q : bundles) {
    if (weight[q] > 0) sums.add(bundle_regressors_[q], weight[q], total[q]);
  }
  return sums;
}

void Regress::subtract_fitted(const StepInputs& in, std::span<double> values,
                              const Vector& fitted) const {
  for_each_row(in, [&](Index row) {
    const bool kept = bundle_[row] >= 0 && !std::isnan(values[row]);
    values[row] = kept ? in.log_earnings[row] - fitted[bundle_[row]] : kMissing;
  });
}

void Regress::change(const StepInputs& in, std::span<double> values) const {
  Vector weight, total;  // Each group's totals give way to its fitted values.
  std::tie(weight, total) = weights_and_totals(in, values);
  const Index at_once = regressors_.n_columns() <= kMaxColumnsAtOnce ? bundles_.size() : 1;
  for (Index first = 0; first < bundles_.size(); first += at_once) {
    for_each_task(in, at_once, [&](Index i) {
      const Vector coefficients = sums_of_group(bundles_[first + i], weight, total).coefficients();
      for (const Index q : bundles_[first + i])
        total[q] = regressors_.fitted(bundle_regressors_[q], coefficients);
    });
  }
  subtract_fitted(in, values, total);
}

RowMatrix Regress::normal_equations(const StepInputs& in, Doubles values) const {
  require_fits(in, values);
  const Index size = regressors_.n_columns();
  require(bundles_.size() <= kMaxDoubles / (size * (size + 1)), "the first stage is too large");
  const auto [weight, total] = weights_and_totals(in, values);
  RowMatrix systems(bundles_.size() * size, size + 1);
  for (Index group = 0; group < bundles_.size(); ++group) {
    if (in.workers) in.workers->check();
    systems.middleRows(group * size, size) = sums_of_group(bundles_[group], weight, total).system();
  }
  return systems;
}

void Regress::subtract(const StepInputs& in, std::span<double> values,
                       const RowMatrix& coefficients) const {
  require_fits(in, values);
  require(coefficients.rows() == bundles_.size() && coefficients.cols() == regressors_.n_columns(),
          "each group needs its coefficients");
  Vector fitted = Vector::Zero(length(bundle_regressors_));
  for (Index group = 0; group < bundles_.size(); ++group) {
    const Vector group_coefficients = coefficients.row(group);
    for (const Index q : bundles_[group])
      fitted[q] = regressors_.fitted(bundle_regressors_[q], group_coefficients);
  }
  subtract_fitted(in, values, fitted);
}

ScaleRows::ScaleRows(std::vector<int> group, std::vector<double> factors)
    : Step(length(group)), group_(std::move(group)), factors_(std::move(factors)) {
  require_within(group_, 0, length(factors_), "a group has no factor");
}

void ScaleRows::change(const StepInputs& in, std::span<double> values) const {
  for_each_row(in, [&](Index row) { values[row] *= factors_[group_[row]]; });
}

Vector differences(Doubles values, std::span<const int> earlier) {
  require(values.size() == earlier.size(), "each row needs an earlier row or -1");
  require_within(earlier, -1, length(values), "an earlier row is out of range");
  Vector result(length(values));
  for (Index row = 0; row < result.size(); ++row) {
    result[row] = earlier[row] < 0 ? kMissing : values[row] - values[earlier[row]];
  }
  return result;
}

}  // namespace earndyn
