// Dense products: by BLAS while it is lent and the matrices are large enough
// for it to win, and else by Eigen. The choice depends on sizes alone, and never on threads.
#pragma once

#include "core/support/types.hpp"

namespace earndyn {

using MatrixView = Eigen::Ref<const Matrix>;

// Adds columns * columns' to the lower triangle of `sum`.
void add_gram(const MatrixView& columns, Matrix& sum);

// result = left' * right.
void transposed_product(const MatrixView& left, const MatrixView& right, Eigen::Ref<Matrix> result);

// result += factor * left * right'.
void add_outer_product(double factor, const MatrixView& left, const MatrixView& right,
                       Eigen::Ref<Matrix> result);

void mirror_lower(Matrix& matrix);

}  // namespace earndyn
