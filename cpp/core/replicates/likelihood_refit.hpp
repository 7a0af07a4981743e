// A maximum-likelihood fit, repeated on a bootstrap replicate.
#pragma once

#include "core/fitting/least_squares.hpp"
#include "core/kalman/kalman.hpp"
#include "core/replicates/resampler.hpp"

namespace earndyn {

class LikelihoodRefit {
 public:
  // Both tapes take the variables that are searched. `states` is as for Likelihood, and
  // `covariances` gives the covariance of each pair slot, with shares of one.
  LikelihoodRefit(std::shared_ptr<const Layout> layout, std::shared_ptr<const Tape> states,
                  StateShape shape, std::shared_ptr<const Tape> covariances, Bounds bounds,
                  Vector start, StopRule rule);

  // The Hessian of minus the log-likelihood at the start, from one difference of the score for
  // each variable. A variable whose step is zero gets a column of zeros.
  Matrix hessian(Doubles values, Doubles weights, const Vector& steps, Workers& workers) const;

  // `hessian` is a positive definite guess at the replicate's own.
  Solution refit(Doubles values, Doubles weights, const Matrix& hessian, Workers& workers) const;

  // A whole replicate. Its weights are divided by the mean survey weight, as the fit's were.
  Solution run(const Resampler& resampler, double mean_weight, const Matrix& hessian,
               std::uint64_t seed, std::uint64_t replicate, Workers& workers) const;

 private:
  struct Evaluators {
    Evaluator states, covariances;
  };
  Likelihood likelihood_of(Doubles values, Doubles weights) const;
  static double cost(const Likelihood& likelihood, Doubles weights, Evaluators& evaluators,
                     const Vector& point, Vector& gradient, Workers& workers);

  std::shared_ptr<const Layout> layout_;
  std::shared_ptr<const Tape> states_, covariances_;
  StateShape shape_;
  Bounds bounds_;
  Vector start_;
  StopRule rule_;
  std::unique_ptr<const Evaluators> evaluators_;  // Each search works on a copy.
};

}  // namespace earndyn
