// Dense products and factorisations: by BLAS while it is lent and the matrices are large enough
// for it to win, and else by Eigen. The choice depends on sizes alone, and never on threads.
#pragma once

#include "core/support/types.hpp"

namespace earndyn {

using MatrixView = Eigen::Ref<const Matrix>;

// Adds columns * columns' to the lower triangle of `sum`.
void add_gram(const MatrixView& columns, Matrix& sum);

// result = left' * right.
void transposed_product(const MatrixView& left, const MatrixView& right, Eigen::Ref<Matrix> result);

// Inverts a symmetric matrix in place. False if a squared pivot is not above `least`.
bool invert_positive(Matrix& matrix, double least);

void mirror_lower(Matrix& matrix);

}  // namespace earndyn
