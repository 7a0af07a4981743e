// One damped step within bounds: a small quadratic programme, solved by active sets.
#pragma once

#include "core/support/types.hpp"

namespace earndyn {

class BoundedStep {
 public:
  // Minimises d'(hessian + diag(damping))d / 2 - descent'd for lower <= d <= upper.
  // Returns false where that matrix is not positive definite on the free parameters.
  bool solve(const Matrix& hessian, const Vector& damping, const Vector& descent,
             const Vector& lower, const Vector& upper);

  // Solves for another right-hand side with the same factor and the same parameters held.
  Vector resolve(const Vector& descent) const;

  // Returns the vector with zeros for the parameters that the last step held at a bound.
  Vector on_free(const Vector& vector) const;

  Vector step;

 private:
  bool factorise(const Matrix& hessian, const Vector& damping);

  std::vector<Index> free_;
  Matrix factor_;
};

}  // namespace earndyn
