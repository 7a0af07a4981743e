// Levenberg-Marquardt with two additions. Cheap corrections with the same factor bend each step
// along a curved valley, as skill prices and variances make. Near a minimum it changes to the
// exact Hessian: noisy moments leave large residuals, for which Gauss-Newton crawls.
#include "core/fitting/least_squares.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/fitting/bounded_step.hpp"
#include "core/support/dense.hpp"

namespace earndyn {
namespace {

constexpr double kFirstDamping = 1e-3, kLeastDamping = 1e-12, kMostDamping = 1e10;
constexpr double kNewtonBelow = 1e-2;  // The relative decrease under which Newton is tried.
// A Newton step that gains under this share of the one before has all but arrived, so its Hessian
// serves once more.
constexpr double kArriving = 1e-2;
constexpr int kCorrections = 2;
constexpr Index kRowsBetweenChecks = 512;

struct Point {
  Vector x, fitted, weighted_gap;
  double objective;
};

class Search {
 public:
  Search(Evaluator& model, const Distance& distance, const Bounds& bounds, double tolerance)
      : model_(model), distance_(distance), bounds_(bounds), tolerance_(tolerance) {
    // An exact fit has no objective to be relative to.
    floor_ = 1e-28 * distance.target.dot(distance.weigh(distance.target));
    scale_.setZero(model.n_parameters());
  }

  Point evaluate(const Vector& x) const {
    Point point{x.cwiseMax(bounds_.lower).cwiseMin(bounds_.upper), {}, {}, 0};
    point.fitted = model_.values(view(point.x));
    const Vector gap = distance_.target - point.fitted;
    point.weighted_gap = distance_.weigh(gap);
    point.objective = gap.dot(point.weighted_gap);
    if (!std::isfinite(point.objective)) point.objective = kInfinity;
    return point;
  }

  enum class Progress { kMoved, kConverged, kNotFinite };

  Progress iterate(Point& point, Workers& workers) {
    model_.linearise(view(point.x));
    const bool is_fresh = !std::exchange(is_arriving_, false);
    if (is_fresh) normal_ = normal_matrix(model_, distance_, &workers);
    const Vector descent = model_.transposed_times(point.weighted_gap);
    if (!descent.allFinite() || !normal_.diagonal().allFinite()) return Progress::kNotFinite;
    scale_ = (0.5 * scale_).cwiseMax(normal_.diagonal());
    const Vector scale = (scale_.array() > 0).select(scale_, 1.0);
    const Vector lower = bounds_.lower - point.x, upper = bounds_.upper - point.x;
    const double negligible = tolerance_ * point.objective + floor_;

    bool newton = last_gain_ < kNewtonBelow && --newton_pause_ < 0;
    if (newton && is_fresh) exact_ = normal_ - model_.curvature(point.weighted_gap);
    bool tried_undamped = false;
    for (double growth = 2; damping_ < kMostDamping;) {
      workers.check();
      const Matrix& hessian = newton ? exact_ : normal_;
      const bool solved = solver_.solve(hessian, damping_ * scale, descent, lower, upper);
      if (!solved && newton) {
        newton = false;
        newton_pause_ = std::min(++newton_failures_ / 2, 4);
        continue;
      }
      const Vector& step = solver_.step;
      const double promised = solved ? step.dot(2 * descent - hessian * step) : -kInfinity;
      if (std::abs(promised) <= negligible) {
        // Damping alone can make a step negligible, so an undamped one has the last word.
        if (damping_ > 1e3 * kLeastDamping && !tried_undamped) {
          damping_ = kLeastDamping, tried_undamped = true;
          continue;
        }
        if (Point last = evaluate(point.x + step); last.objective <= point.objective + negligible) {
          point = std::move(last);
        }
        return Progress::kConverged;
      }
      if (promised > 0) {
        Point trial = corrected_trial(point, promised);
        if (const double gain = point.objective - trial.objective; gain > 0) {
          const double miss = 2 * std::min(gain / promised, 1.0) - 1;
          damping_ = std::max(kLeastDamping, damping_ * std::max(0.1, 1 - miss * miss * miss));
          is_arriving_ = newton && is_fresh && gain / point.objective < kArriving * last_gain_;
          last_gain_ = gain / point.objective;
          if (newton) newton_failures_ = 0;
          point = std::move(trial);
          return Progress::kMoved;
        }
      }
      damping_ *= growth *= 2;
    }
    return Progress::kConverged;  // No step, however short, goes downhill.
  }

 private:
  // Pulls the trial point back towards the moments that the linear model promised.
  Point corrected_trial(const Point& from, double promised) const {
    Point trial = evaluate(from.x + solver_.step);
    Vector aim;
    for (int i = 0; i < kCorrections && std::isfinite(trial.objective); ++i) {
      if (from.objective - trial.objective > 0.9 * promised) break;
      if (i == 0) aim = from.fitted + model_.times(solver_.step);
      const Vector correction = model_.transposed_times(distance_.weigh(aim - trial.fitted));
      Point corrected = evaluate(trial.x + solver_.resolve(correction));
      if (!(corrected.objective < trial.objective)) break;
      trial = std::move(corrected);
    }
    return trial;
  }

  Evaluator& model_;
  const Distance& distance_;
  const Bounds& bounds_;
  double tolerance_, floor_, damping_ = kFirstDamping, last_gain_ = 1;
  int newton_pause_ = 0, newton_failures_ = 0;
  bool is_arriving_ = false;
  Matrix normal_, exact_;
  Vector scale_;
  BoundedStep solver_;
};

}  // namespace

Vector Distance::weigh(const Vector& gap) const {
  if (dense.size() > 0) return dense * gap;
  return diagonal.cwiseProduct(gap);
}

void Distance::require_fits(Index n_moments) const {
  require(target.size() == n_moments, "there must be one target for each moment");
  require(dense.size() > 0 ? dense.rows() == n_moments && dense.cols() == n_moments
                           : diagonal.size() == n_moments,
          "the weights do not match the moments");
}

void Bounds::require_fits(Index n_parameters) const {
  require(lower.size() == n_parameters && upper.size() == n_parameters,
          "each parameter needs two bounds");
  require((lower.array() <= upper.array()).all(), "a lower bound lies above its upper bound");
}

Matrix normal_matrix(const Evaluator& model, const Distance& distance, Workers* workers) {
  if (distance.dense.size() == 0) return model.normal_matrix(distance.diagonal);
  const Matrix jacobian = model.jacobian();
  Matrix weighted(jacobian.rows(), jacobian.cols()), normal(jacobian.cols(), jacobian.cols());
  for (Index first = 0; first < weighted.rows(); first += kRowsBetweenChecks) {
    if (workers) workers->check();
    const Index count = std::min(kRowsBetweenChecks, weighted.rows() - first);
    // The weights are symmetric, so their columns serve as rows.
    transposed_product(distance.dense.middleCols(first, count), jacobian,
                       weighted.middleRows(first, count));
  }
  transposed_product(jacobian, weighted, normal);
  return normal;
}

Solution minimise(Evaluator& model, const Distance& distance, const Bounds& bounds,
                  const Vector& start, const StopRule& rule, Workers& workers) {
  distance.require_fits(model.n_outputs());
  bounds.require_fits(model.n_parameters());
  require(start.size() == model.n_parameters(), "the start has the wrong length");
  Search search(model, distance, bounds, rule.tolerance);
  Point point = search.evaluate(start);
  using enum Search::Progress;
  Search::Progress progress = std::isfinite(point.objective) ? kMoved : kNotFinite;
  int iterations = 0;
  for (; progress == kMoved && iterations < rule.max_iterations; ++iterations) {
    workers.check();
    progress = search.iterate(point, workers);
  }
  const Outcome outcome = progress == kConverged ? Outcome::kConverged
                          : progress == kMoved   ? Outcome::kIterationLimit
                                                 : Outcome::kNotFinite;
  return {point.x, point.objective, iterations, outcome};
}

}  // namespace earndyn
