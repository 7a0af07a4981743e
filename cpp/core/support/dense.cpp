#include "core/support/dense.hpp"

#include <Eigen/Cholesky>
#include <atomic>
#include <semaphore>

#include "core/support/blas.hpp"

namespace earndyn {
namespace {

// Under so many multiplications, a call to BLAS costs more than its kernels save.
constexpr Index kLeastWorkForBlas = 20'000;
// OpenBLAS has a fixed number of buffers, and takes one for each caller.
constexpr int kCallersAtOnce = 96;

std::atomic<const Blas*> lent = nullptr;
std::counting_semaphore<kCallersAtOnce> free_places(kCallersAtOnce);

class Borrowed {
 public:
  explicit Borrowed(Index work) : routines_(work < kLeastWorkForBlas ? nullptr : lent.load()) {
    if (routines_) free_places.acquire();
  }
  Borrowed(const Borrowed&) = delete;
  ~Borrowed() {
    if (routines_) free_places.release();
  }
  explicit operator bool() const { return routines_ != nullptr; }
  const Blas* operator->() const { return routines_; }

 private:
  const Blas* routines_;
};

// Fortran takes everything by address, and nothing as constant.
double* address(const MatrixView& matrix) { return const_cast<double*>(matrix.data()); }

}  // namespace

void lend_blas(const Blas* routines) { lent = routines; }

void add_gram(const MatrixView& columns, Matrix& sum) {
  if (const Borrowed blas(columns.size() * columns.rows()); blas) {
    char lower = 'L', plain = 'N';
    int n = int(columns.rows()), k = int(columns.cols()), stride = int(columns.outerStride());
    double one = 1;
    blas->syrk(&lower, &plain, &n, &k, &one, address(columns), &stride, &one, sum.data(), &n);
  } else if (columns.size() > 0) {
    sum.selfadjointView<Eigen::Lower>().rankUpdate(columns);
  }
}

void transposed_product(const MatrixView& left, const MatrixView& right,
                        Eigen::Ref<Matrix> result) {
  if (const Borrowed blas(left.size() * right.cols()); blas) {
    char transposed = 'T', plain = 'N';
    int m = int(left.cols()), n = int(right.cols()), k = int(left.rows());
    int strides[] = {int(left.outerStride()), int(right.outerStride()), int(result.outerStride())};
    double one = 1, zero = 0;
    blas->gemm(&transposed, &plain, &m, &n, &k, &one, address(left), &strides[0], address(right),
               &strides[1], &zero, result.data(), &strides[2]);
  } else {
    result.noalias() = left.transpose() * right;
  }
}

bool invert_positive(Matrix& matrix, double least) {
  const auto pivots_pass = [&] { return (matrix.diagonal().array().square() > least).all(); };
  if (const Borrowed blas(matrix.size() * matrix.rows()); blas) {
    char lower = 'L';
    int n = int(matrix.rows()), fault = 0;
    blas->potrf(&lower, &n, matrix.data(), &n, &fault);
    if (fault != 0 || !pivots_pass()) return false;
    blas->potri(&lower, &n, matrix.data(), &n, &fault);
    mirror_lower(matrix);
    return fault == 0;
  }
  const Eigen::LLT<Matrix> factor(matrix);
  matrix = factor.matrixLLT();
  if (factor.info() != Eigen::Success || !pivots_pass()) return false;
  matrix.setIdentity();
  factor.solveInPlace(matrix);
  return true;
}

void mirror_lower(Matrix& matrix) {
  matrix.triangularView<Eigen::StrictlyUpper>() = matrix.transpose();
}

}  // namespace earndyn
