// A mixture of normals in the two forms that the sampler needs: as a density, and as the map that
// turns a standard normal into it.
#pragma once

#include <array>
#include <numbers>

#include "core/sieve/wide.hpp"

namespace earndyn::sieve {

class MixtureDensity {
 public:
  // For each normal, over the draws: its share, and that times the first two powers of the
  // distance.
  using Sums = std::array<Wide, 3 * kMaxNormals>;

  void set(const Mixture& mixture);
  int size() const { return size_; }
  // The mean squared slope of the log density.
  double information() const;

  // In bits, the log density is `top` + log2(`total`). The total is from one to the count of
  // normals.
  template <int kSize>
  void evaluate(const Wide& x, Wide* shares, Wide& top, Wide& total, Wide& slope) const {
    Wide bits[kSize], d[kSize], own[kSize];
    for (int k = 0; k < kSize; ++k) {
      d[k] = distance(x, k), bits[k] = height_[k] - kHalfInBits * d[k].square();
    }
    Wide highest = bits[0].max(bits[kSize - 1]), sum = Wide::Zero(), pull = Wide::Zero();
    for (int k = 1; k < kSize - 1; ++k) highest = highest.max(bits[k]);
    for (int k = 0; k < kSize; ++k) {
      own[k] = power_of_two((bits[k] - highest).max(kNegligible));
      sum += own[k], pull -= own[k] * (d[k] * inverse_[k]);
    }
    const Wide inverse = sum.inverse();
    top = highest, total = sum, slope = pull * inverse;
    for (int k = 0; k < kSize; ++k) shares[k] = own[k] * inverse;
  }

  // Calls work(the count of normals as a constant), so that loops over them stay in registers.
  template <int kSize = 1, class Work>
  void with_size(Work work) const {
    if (size_ == kSize) return work(std::integral_constant<int, kSize>{});
    if constexpr (kSize < kMaxNormals) with_size<kSize + 1>(work);
  }

  Wide distance(const Wide& x, int k) const { return (x - mean_[k]) * inverse_[k]; }
  void add_gradient(const Sums& sums, double* gradient) const;

 private:
  // Smaller shares would become subnormal numbers, which are very slow.
  static constexpr float kNegligible = -40;
  static constexpr float kHalfInBits = 0.5f * std::numbers::log2e_v<float>;

  Mixture mixture_;
  int size_ = 0;
  std::array<float, kMaxNormals> height_{}, mean_{}, inverse_{};
};

// The mixture's quantile at a normal score: exact at scores a tenth apart, and linear between.
class QuantileMap {
 public:
  static constexpr int kPieces = 110;
  using Pieces = Eigen::Array<int, kWidth, 1>;
  // For each piece, over the scores in it: the weight, and that times the score.
  using Sums = std::array<std::array<float, 2>, kPieces>;

  void set(const Mixture& mixture);

  void evaluate(const Wide& score, Pieces& piece, Wide& value, Wide& slope) const {
    const Wide place = (score + float(kReach)) * float(1 / kStep);
    piece = place.cast<int>().max(0).min(kPieces - 1);
    const auto column = [&](int c) {
      const auto at = [&](int lane) { return lines_[piece[lane]][c]; };
      return Wide{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
    };
    slope = column(1);
    value = column(0) + slope * score;
  }

  static void add(const Pieces& piece, const Wide& score, const Wide& weight, Sums& sums) {
    for (int lane = 0; lane < kWidth; ++lane) {
      auto& sum = sums[piece[lane]];
      sum[0] += weight[lane], sum[1] += weight[lane] * score[lane];
    }
  }
  // `sums` is the above, flat and in double precision.
  void add_gradient(const double* sums, double* gradient) const;

 private:
  static constexpr double kStep = 0.1, kReach = kStep * kPieces / 2;
  static double score_at(int knot) { return knot * kStep - kReach; }

  std::array<std::array<float, 2>, kPieces> lines_{};  // Intercept and slope.
  Matrix moves_;                                       // The mixture's numbers by knots.
};

}  // namespace earndyn::sieve
