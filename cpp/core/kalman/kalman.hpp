// The Gaussian likelihood by the Kalman filter, its score, and the smoother.
#pragma once

#include <memory>

#include "core/contributions/projection.hpp"
#include "core/kalman/patterns.hpp"
#include "core/kalman/state_space.hpp"
#include "core/support/workers.hpp"
#include "core/tape/tape.hpp"

namespace earndyn {

// The smoothed mean and variance of each component, with a row for each person and wave.
struct Smoothed {
  std::vector<Index> person;
  std::vector<int> wave;
  RowMatrix mean, variance;  // Rows by components.
};

// The Gaussian log-likelihood of a panel under a linear state-space model.
class Likelihood {
 public:
  // The tape turns parameters into the values that StateSpace takes.
  Likelihood(std::shared_ptr<const Patterns> patterns, std::shared_ptr<const Tape> tape,
             StateShape shape);

  const Tape& tape() const { return *tape_; }

  // Returns the weighted log-likelihood, or minus infinity where a covariance matrix is not
  // positive definite. If `score` is not null, it receives the derivative in the covariance of each
  // pair slot, from which the chain rule gives the derivative in the parameters.
  double value(Doubles parameters, Doubles weights, Vector* score, Workers& workers) const;
  // Returns the log-likelihood as above, but reuses the caller's evaluator of the tape.
  double value(Evaluator& model, Doubles parameters, Doubles weights, Vector* score,
               Workers& workers) const;

  // Returns each person's weighted score: people by parameters. The rows of `slots` are the
  // derivatives of each pair slot's covariance in the parameters.
  RowMatrix person_scores(Doubles parameters, Doubles weights, const Projection& slots,
                          Workers& workers) const;

  // Returns the mean and variance of each component given all of a person's values, in each wave
  // from the person's first to their last.
  Smoothed smooth(Doubles parameters, std::span<const int> component_of_state,
                  Workers& workers) const;

 private:
  std::shared_ptr<const Patterns> patterns_;
  std::shared_ptr<const Tape> tape_;
  StateShape shape_;
};

}  // namespace earndyn
