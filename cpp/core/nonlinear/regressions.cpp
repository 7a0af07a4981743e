#include "core/nonlinear/regressions.hpp"

#include <Eigen/Cholesky>
#include <algorithm>

namespace earndyn::nonlinear {
namespace {

// Returns c in He_i He_j = sum over r of c(i, j, r) He_{i + j - 2r}.
double product_coefficient(int i, int j, int r) {
  double coefficient = 1;
  for (int n = 0; n < r; ++n) coefficient *= double(i - n) * (j - n) / (n + 1);
  return coefficient;
}

// Returns one regression's Hessian: the sum of weight times density times its regressors' products.
Matrix hessian_of(const SumPlaces& places, const Vector& sums, int knot) {
  const int size = places.law.terms(), n_ages = places.law.age_powers;
  Matrix hessian = Matrix::Zero(size, size);
  for (int row = 0; row < size; ++row) {
    for (int column = 0; column <= row; ++column) {
      const int i = row / n_ages, j = column / n_ages, k = row % n_ages, m = column % n_ages;
      for (int r = 0; r <= std::min(i, j); ++r) {
        for (int s = 0; s <= std::min(k, m); ++s) {
          const Index term = (i + j - 2 * r) * places.age_powers() + k + m - 2 * s;
          hessian(row, column) += product_coefficient(i, j, r) * product_coefficient(k, m, s) *
                                  sums[places.curvature(knot) + term];
        }
      }
      hessian(column, row) = hessian(row, column);
    }
  }
  return hessian;
}

// Returns the Newton step, shortened if it would move the quantiles by more than `longest` in root
// mean square. `total` is the sum of weight times density.
Vector newton_step(Matrix hessian, const Vector& score, double total, double longest) {
  // The ridge leaves alone what the data cannot tell, as when everyone enters at one age.
  hessian.diagonal().array() += 1e-4 * total;
  const Eigen::LLT<Matrix> factor(hessian);
  const Vector step = factor.solve(score);
  const double size = std::sqrt(step.dot(score) / total);
  if (factor.info() != Eigen::Success || !std::isfinite(size)) return Vector::Zero(score.size());
  return step * (size > longest ? longest / size : 1);
}

// Moves each knot's coefficients by a step of its own.
void step_apart(const SumPlaces& places, const Vector& sums, Vector& parameters) {
  const Law& law = places.law;
  const Vector gaps = typical_gaps(law, view(parameters));
  for (int l = 0; l < law.knots; ++l) {
    parameters.segment(law.at(l), law.terms()) +=
        newton_step(hessian_of(places, sums, l), sums.segment(places.score(l), law.terms()),
                    sums[places.curvature(l)], gaps.mean());
  }
}

// Moves each knot's terms in age, and the slopes in the past value that all knots share.
void step_together(const SumPlaces& places, const Vector& sums, Vector& parameters) {
  const Law& law = places.law;
  const int n = law.age_powers, shared = law.knots * n;
  Matrix hessian = Matrix::Zero(shared + n, shared + n);
  Vector score = Vector::Zero(shared + n);
  double total = 0;
  for (int l = 0; l < law.knots; ++l) {
    const Matrix own = hessian_of(places, sums, l);
    const int place[2] = {l * n, shared};
    for (int i = 0; i < 2; ++i) {
      score.segment(place[i], n) += sums.segment(places.score(l) + i * n, n);
      for (int j = 0; j < 2; ++j) {
        hessian.block(place[i], place[j], n, n) += own.block(i * n, j * n, n, n);
      }
    }
    total += sums[places.curvature(l)];
  }
  const Vector step =
      newton_step(hessian, score, total, typical_gaps(law, view(parameters)).mean());
  for (int l = 0; l < law.knots; ++l) {
    parameters.segment(law.at(l), n) += step.segment(l * n, n);
    parameters.segment(law.at(l, 1), n) += step.tail(n);
  }
}

// Shifts a law that has no past value, so that its mean is zero at every age.
void centre(const Law& law, Vector& parameters) {
  for (int k = 0; k < law.age_powers; ++k) {
    double total = (parameters[law.at(0) + k] + parameters[law.at(law.knots - 1) + k]) / 2;
    for (int l = 0; l < law.knots; ++l) total += parameters[law.at(l) + k];
    if (k == 0) total += 1 / parameters[law.rates() + 1] - 1 / parameters[law.rates()];
    for (int l = 0; l < law.knots; ++l) parameters[law.at(l) + k] -= total / (law.knots + 1);
  }
}

}  // namespace

Vector typical_gaps(const Law& law, Doubles parameters) {
  Vector gaps = Vector::Constant(law.knots - 1, 1e-6);
  double knots[kMaxKnots];
  for (const double past : {-0.7, 0.7}) {
    for (const double age : {-0.7, 0.7}) {
      knots_at(law, parameters, past, age, knots);
      for (int l = 0; l + 1 < law.knots; ++l) gaps[l] += std::abs(knots[l + 1] - knots[l]) / 4;
    }
  }
  return gaps;
}

void update(const Shape& shape, const Vector& sums, bool is_linear, Vector& parameters) {
  for (int name = 0; name < kLaws; ++name) {
    const SumPlaces places = sum_places(shape, name);
    (is_linear && name == kTransition ? step_together : step_apart)(places, sums, parameters);
    for (int side = 0; side < 2; ++side) {
      const double weight = sums[places.tails() + 2 * side];
      const double distance = sums[places.tails() + 2 * side + 1];
      if (weight > 0 && distance > 0) {
        parameters[places.law.rates() + side] = std::min(weight / distance, 1e4);
      }
    }
  }
  centre(shape.law(kNoise), parameters);
}

}  // namespace earndyn::nonlinear
