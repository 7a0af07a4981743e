// The covariance matrix of the moments, and weighting by its inverse without forming the inverse.
//
// Two cells are uncorrelated if they share no birth cohort. So with cells in order of their
// cohorts, the matrix is zero outside a band, and so is its Cholesky factor.
#pragma once

#include "core/support/workers.hpp"

namespace earndyn {

// A symmetric matrix whose lower triangle is zero below a given row in each column.
class BandMatrix {
 public:
  // Column j is zero from row `column_end[j]` down. All entries start at zero.
  explicit BandMatrix(std::span<const Index> column_end);
  // Takes row and column `order[i]` of a symmetric matrix as its own row and column i.
  static BandMatrix of(const Matrix& dense, std::span<const Index> order);

  Index size() const { return size_; }
  // The address of the diagonal entry (j, j). The entries below it follow.
  double* from_diagonal(Index j) { return &panels_[j / kPanel](j % kPanel, j % kPanel); }
  Vector diagonal() const;
  Matrix dense() const;

 private:
  friend class BandFactor;
  static constexpr Index kPanel = 32;

  Index size_;
  std::vector<Matrix> panels_;  // Each holds kPanel columns, from their first diagonal entry down.
};

// The weight matrix W = D R^-1 D, where R is a correlation matrix and D is diagonal.
class BandFactor {
 public:
  // Row i of `covariance` belongs to cell `order[i]`. W is the inverse of the covariance, with the
  // row and column of each cell multiplied by `scale`. A cell whose scale is zero is left out.
  BandFactor(BandMatrix covariance, std::span<const Index> order, const Vector& scale,
             Workers& workers);

  // If so, the other methods must not be called.
  bool is_singular() const { return is_singular_; }
  Index size() const { return factor_.size(); }
  Vector weigh(const Vector& gap) const;                  // W gap
  Matrix normal_matrix(const RowMatrix& jacobian) const;  // J' W J

 private:
  bool factorise(Workers& workers);

  BandMatrix factor_;  // The Cholesky factor of R, with each diagonal block inverted.
  std::vector<Index> order_;
  Vector scale_;  // The diagonal of D, in the order of the rows.
  bool is_singular_;
};

}  // namespace earndyn
