// The Gaussian log-likelihood and its score, by the Kalman filter.
//
// The filter runs once for each pattern of waves, on the data's coefficients rather than on the
// data: the state's mean is kept as a matrix times y. That gives each innovation as a row of
// weights on y, which all the pattern's people then use.
//
// With a weight w[t] for each row, a person adds the sum of w[t] * log density(y[t] | earlier y).
// That is the sum of (w[t] - w[t + 1]) * log density(y up to t), with no weight after the last row.
#include "core/kalman/kalman.hpp"

#include <cmath>
#include <numbers>
#include <ranges>

#include "core/support/lanes.hpp"

namespace earndyn {
namespace {

// The Kalman filter for one cohort. It holds the recursion for one pattern of waves at a time, and
// t counts that pattern's observations.
class Filter {
 public:
  Filter(const StateSpace& model, const SlotGrid& grid, Index cohort)
      : model_(model),
        cohort_(cohort),
        origin_(grid.first_wave(cohort)),
        m_(model.n_states()),
        state_lanes_(int(lanes_for(m_))),
        padded_(int(lanes_for(grid.width(cohort))) * kLane),
        stride_(state_lanes_ * kLane + padded_),
        covariances_(model.covariances(cohort, origin_, grid.width(cohort))),
        states_(Index{grid.width(cohort) + 1} * m_ * stride_),
        rows_(Matrix::Zero(padded_, grid.width(cohort))),
        precision_(grid.width(cohort)),
        log_scale_(grid.width(cohort)),
        gain_(state_lanes_ * kLane),
        y_(padded_),
        min_variance_(grid.width(cohort)),
        u(padded_) {
    for (int wave = 0; wave < min_variance_.size(); ++wave) {
      const auto z = model.loading(cohort, origin_ + wave);
      min_variance_[wave] = 1e-12 * std::abs(z.dot(covariances_.total[wave].lazyProduct(z)));
    }
  }

  // Returns the cohort's number of waves, rounded up to whole lanes.
  int padded() const { return padded_; }
  // Returns the pattern's first wave, rounded down to the start of a lane.
  int first() const { return first_; }
  // Returns the weights on y, by wave, that give innovation t.
  const double* row(int t) const { return &rows_(0, t); }
  // Returns one over the variance of innovation t.
  double precision(int t) const { return precision_[t]; }

  // Runs the recursion for a pattern of waves, reusing the previous pattern's first `from`
  // observations. Returns false if an innovation variance is not positive.
  bool advance(std::span<const std::uint8_t> waves, int from) {
    waves_ = waves;
    first_ = waves[0] / kLane * kLane;
    for (int t = from; t < length(waves); ++t) {
      double* state = state_at(t);
      if (t == 0) {
        std::fill_n(state, m_ * stride_, 0.0);
        add_covariance(covariances_.total[waves[0]], state);
      } else {
        for (int wave = waves[t - 1] + 1; wave <= waves[t]; ++wave) {
          predict(wave, wave == waves[t - 1] + 1 ? state_at(t - 1) : state, state, waves[t]);
        }
      }
      if (!update(t, state)) return false;
    }
    return true;
  }

  // Returns the log density of one person's values under the current pattern, and leaves the
  // inverse covariance times y in `u`.
  double log_density(const double* values) {
    return log_density(values, [](int, double) {});
  }
  // Does the same, and after each observation t calls visit(t, log density of the values up to t).
  // At that moment `u` is that of those values alone.
  double log_density(const double* values, auto visit) {
    const int n = int(waves_.size());
    up_to(waves_.back()).clear(y_.data());
    up_to(waves_.back()).clear(u.data());
    for (int t = 0; t < n; ++t) y_[waves_[t]] = values[t];
    double squares = 0;
    for (int t = 0; t < n; ++t) {
      const Lanes seen = up_to(waves_[t]);
      const double innovation = seen.dot(row(t), y_.data());
      const double scaled = innovation * precision_[t];
      squares += innovation * scaled;
      seen.add(scaled, row(t), u.data());
      visit(t, -0.5 * (squares + log_scale_[t]));
    }
    return -0.5 * (squares + log_scale_[n - 1]);
  }

 private:
  // Returns the state after observation t. Row i of a state holds row i of the covariance, and then
  // the weights on y in mean i.
  double* state_at(int t) { return &states_[Index{t} * m_ * stride_]; }
  // Returns where the weights on y start within a row of a state.
  int weights_offset() const { return state_lanes_ * kLane; }
  // Returns the lanes of a state's row that hold the covariance.
  Lanes covariance_lanes() const { return {0, weights_offset() - 1}; }
  // Returns the lanes from the pattern's first wave to `wave`.
  Lanes up_to(int wave) const { return {first_, wave}; }

  // Adds a matrix to the covariance part of a state.
  void add_covariance(const Matrix& covariance, double* state) const {
    for (int i = 0; i < m_; ++i) {
      for (int j = 0; j < m_; ++j) state[i * stride_ + j] += covariance(j, i);
    }
  }

  // Predicts the state `to` in `wave` from the state `from` a wave earlier, with weights on y up to
  // wave `last`. With T the transition:
  //   covariance = T covariance T' + added,   weights = T weights.
  void predict(int wave, const double* from, double* to, int last) {
    const SparseMatrix& step = model_.step(origin_ + wave);
    double* half = state_at(int(rows_.cols()));
    const Lanes weights{weights_offset() + first_, weights_offset() + last};
    const Lanes unseen{weights.last / kLane * kLane + kLane, stride_ - 1};
    // The entries are sorted by row, so each row's sum stays in a register.
    for (auto entry = step.begin(); int i : std::views::iota(0, m_)) {
      auto stop = entry;
      while (stop != step.end() && stop->row == i) ++stop;
      const auto row_times_state = [&](int k) {
        Lane sum = Lane::Zero();
        for (auto e = entry; e != stop; ++e) sum += e->value * load(from + e->column * stride_ + k);
        return sum;
      };
      covariance_lanes().assign(half + i * stride_, row_times_state);
      weights.assign(half + i * stride_, row_times_state);
      entry = stop;
    }
    const double* added = covariances_.added[wave].data();
    for (int i = 0; i < m_; ++i) {
      double* target = to + i * stride_;
      const double* source = half + i * stride_;
      weights.copy(source, target);
      unseen.clear(target);
      for (int j = 0; j < m_; ++j) target[j] = added[i * m_ + j];
      for (const auto& [row, column, value] : step) target[row] += value * source[column];
    }
  }

  // Updates the state with observation t, and returns false if its innovation variance is not
  // positive. With z the loading and g = covariance z: innovation = y - z' mean, whose variance is
  // z' g. Then covariance -= g g' / variance, and mean += g innovation / variance.
  bool update(int t, double* state) {
    const int wave = waves_[t];
    const double* z = model_.loading(cohort_, origin_ + wave).data();
    double* innovation = &rows_(0, t);
    double* weights = state + weights_offset();
    const auto z_times = [&](const double* column) {
      Lane sum = Lane::Zero();
      for (int i = 0; i < m_; ++i) sum += z[i] * load(column + i * stride_);
      return sum;
    };
    covariance_lanes().assign(gain_.data(), [&](int k) { return z_times(state + k); });
    up_to(wave).assign(innovation, [&](int k) -> Lane { return -z_times(weights + k); });
    innovation[wave] = 1;
    double variance = 0;
    for (int i = 0; i < m_; ++i) variance += z[i] * gain_[i];
    if (!(variance > min_variance_[wave] && variance < kInfinity)) return false;
    precision_[t] = 1 / variance;
    log_scale_[t] = (t > 0 ? log_scale_[t - 1] : 0) + std::log(2 * std::numbers::pi * variance);
    for (int i = 0; i < m_; ++i) {
      const double gain = gain_[i] * precision_[t];
      covariance_lanes().add(-gain, gain_.data(), state + i * stride_);
      up_to(wave).add(gain, innovation, weights + i * stride_);
    }
    return true;
  }

  const StateSpace& model_;
  Index cohort_;
  int origin_, m_, state_lanes_, padded_, stride_, first_ = 0;
  StateSpace::Covariances covariances_;
  std::span<const std::uint8_t> waves_;
  std::vector<double> states_;  // After each observation, and one more for scratch.
  Matrix rows_;
  Vector precision_, log_scale_, gain_, y_;
  Vector
      min_variance_;  // An innovation variance below this is rounding: the covariance is singular.

 public:
  Vector u;
};

// Adds factor * v v' to the upper triangle, over the waves listed.
void add_outer(double factor, const double* v, std::span<const std::uint8_t> waves, int first,
               Matrix& sum) {
  for (const int j : waves) Lanes{first, j}.add(factor * v[j], v, &sum(0, j));
}

// Returns w[t] - w[t + 1] for a member's weights by row, where the member has `n_waves` values.
double weight_step(const Patterns& patterns, Weights weights, Index member, int t, int n_waves) {
  const double next = t + 1 < n_waves ? weights.of_row(patterns.row(member, t + 1)) : 0;
  return weights.of_row(patterns.row(member, t)) - next;
}

// One task's part of the log-likelihood, and of its derivative in the covariance matrix.
struct TaskResult {
  double value = 0;
  Matrix score;  // The sum of u u' less the inverse covariance.
};

// Returns the weighted log-likelihood of one range of patterns and, if `with_score`, the matrix
// from which its score follows.
TaskResult run_task(const StateSpace& model, const Patterns& patterns, Chunk task, Weights weights,
                    bool with_score) {
  const int width = patterns.grid().width(task.cohort);
  Filter filter(model, patterns.grid(), task.cohort);
  TaskResult result{0, Matrix::Zero(filter.padded(), with_score ? width : 0)};
  // The inverse covariance is a sum over observations, so patterns share those terms as well.
  std::vector<double> sharing_weight(width, 0.0);
  for (Index i = task.begin; i < task.end; ++i) {
    const auto& pattern = patterns[i];
    const auto waves = patterns.waves(pattern);
    if (!filter.advance(waves, pattern.shared)) return {-kInfinity, {}};
    for (Index member = pattern.begin; member < pattern.end; ++member) {
      const auto add = [&](double weight, int t, double log_density) {
        result.value += weight * log_density;
        sharing_weight[t] += weight;
        if (with_score && weight != 0)
          add_outer(weight, filter.u.data(), waves.first(t + 1), filter.first(), result.score);
      };
      if (weights.are_by_row()) {
        filter.log_density(patterns.values(member), [&](int t, double log_density) {
          add(weight_step(patterns, weights, member, t, pattern.n_waves), t, log_density);
        });
      } else if (const double weight = weights.of_person(patterns.person(member)); weight != 0) {
        add(weight, pattern.n_waves - 1, filter.log_density(patterns.values(member)));
      }
    }
    const int kept = i + 1 < task.end ? patterns[i + 1].shared : 0;
    for (int t = pattern.n_waves - 1; with_score && t >= kept; --t) {
      add_outer(-sharing_weight[t] * filter.precision(t), filter.row(t), waves.first(t + 1),
                filter.first(), result.score);
      if (t > 0) sharing_weight[t - 1] += sharing_weight[t];
      sharing_weight[t] = 0;
    }
  }
  return result;
}

// Returns a view of the weights, after checking that there is one for each person or for each row.
Weights checked(Doubles weights, const Patterns& patterns) {
  require(weights.empty() || length(weights) == patterns.n_people() ||
              length(weights) == patterns.n_rows(),
          "each person or each row needs a weight");
  return {weights, patterns.n_people()};
}

}  // namespace

Likelihood::Likelihood(std::shared_ptr<const Patterns> patterns, std::shared_ptr<const Tape> tape,
                       StateShape shape)
    : patterns_(std::move(patterns)), tape_(std::move(tape)), shape_(std::move(shape)) {
  require(patterns_ && tape_, "patterns and a tape are needed");
  shape_.require_fits(patterns_->grid());
  require(tape_->n_outputs() == shape_.n_values(), "the tape does not match the shape");
}

double Likelihood::value(Doubles parameters, Doubles weights, Vector* score,
                         Workers& workers) const {
  Evaluator model(*tape_, {});
  return value(model, parameters, weights, score, workers);
}

double Likelihood::value(Evaluator& evaluator, Doubles parameters, Doubles given, Vector* score,
                         Workers& workers) const {
  const Weights weights = checked(given, *patterns_);
  const StateSpace model(shape_, evaluator.values(parameters));
  const auto& tasks = patterns_->tasks();
  std::vector<TaskResult> results(tasks.size());
  workers.for_each(length(tasks), [&](Index i) {
    results[i] = run_task(model, *patterns_, tasks[i], weights, score != nullptr);
  });
  const SlotGrid& grid = patterns_->grid();
  if (score) score->setZero(grid.n_slots(2));
  double total = 0;
  for (Index i = 0; i < length(tasks); ++i) {
    total += results[i].value;
    for (Index j = 0; score && j < results[i].score.cols(); ++j) {
      auto slots = score->segment(grid.pairs(tasks[i].cohort) + SlotGrid::pair_offset(j, 0), j + 1);
      slots += results[i].score.col(j).head(j + 1);
      slots[j] -= 0.5 * results[i].score(j, j);
    }
  }
  return std::isnan(total) ? -kInfinity : total;
}

RowMatrix Likelihood::person_scores(Doubles parameters, Doubles given, const Projection& slots,
                                    Workers& workers) const {
  const Patterns& patterns = *patterns_;
  const Weights weights = checked(given, patterns);
  const SlotGrid& grid = patterns.grid();
  require(slots.centre.size() == grid.n_slots(2), "each pair slot needs a row");
  require(patterns.n_people() <= kMaxDoubles / slots.n_columns,
          "too many people to hold scores for");
  const StateSpace model(shape_, Evaluator(*tape_, {}).values(parameters));
  RowMatrix scores = RowMatrix::Zero(patterns.n_people(), slots.n_columns);
  workers.for_each(length(patterns.tasks()), [&](Index number) {
    const Chunk task = patterns.tasks()[number];
    Filter filter(model, grid, task.cohort);
    Matrix inverse(filter.padded(), grid.width(task.cohort)), slopes = inverse;
    for (Index i = task.begin; i < task.end; ++i) {
      const auto waves = patterns.waves(patterns[i]);
      require(filter.advance(waves, patterns[i].shared), "a covariance is not positive definite");
      inverse.setZero();
      for (int t = 0; t < length(waves); ++t) {
        add_outer(filter.precision(t), filter.row(t), waves.first(t + 1), filter.first(), inverse);
      }
      for (Index member = patterns[i].begin; member < patterns[i].end; ++member) {
        // The derivative in the covariance matrix is half of u u' less the inverse covariance.
        if (weights.are_by_row()) {
          slopes.setZero();
          filter.log_density(patterns.values(member), [&](int t, double) {
            const double step = weight_step(patterns, weights, member, t, patterns[i].n_waves);
            const double own = weights.of_row(patterns.row(member, t)) * filter.precision(t);
            add_outer(step, filter.u.data(), waves.first(t + 1), filter.first(), slopes);
            add_outer(-own, filter.row(t), waves.first(t + 1), filter.first(), slopes);
          });
        } else {
          filter.log_density(patterns.values(member));
          slopes = -inverse;
          add_outer(1, filter.u.data(), waves, filter.first(), slopes);
        }
        const double weight = weights.of_person(patterns.person(member));
        double* score = &scores(patterns.person(member), 0);
        for (int t = 0; t < length(waves); ++t) {
          for (const int j = waves[t]; const int k : waves.first(t + 1)) {
            const double slope = weight * slopes(k, j) * (j == k ? 0.5 : 1);
            const Index slot = grid.pairs(task.cohort) + SlotGrid::pair_offset(j, k);
            for (Index e = slots.row_start[slot]; e < slots.row_start[slot + 1]; ++e) {
              score[slots.column[e]] += slope * slots.value[e];
            }
          }
        }
      }
    }
  });
  return scores;
}

}  // namespace earndyn
