// A shock's mixture where each draw has a label, and how the labels of a year's two shocks are
// drawn.
#pragma once

#include "core/sieve/density.hpp"
#include "core/sieve/kalman.hpp"

namespace earndyn::sieve {

inline Normal scaled(const Normal& standard, const Wide& size) {
  return {standard.mean * size, standard.variance * size.square()};
}

class LabelledMixture {
 public:
  // With no normals, it stands for a standard one.
  void start(const Mixture& mixture);
  int size() const { return size_; }
  float weight(int k) const { return weights_[k]; }
  float least_variance() const { return least_variance_; }
  Normal normal(int k) const { return {Wide::Constant(means_[k]), Wide::Constant(variances_[k])}; }
  Normal normals(const Wide& labels) const {
    return {pick(means_, labels), pick(variances_, labels)};
  }
  Wide log_weights(const Wide& labels) const { return pick(log_weights_, labels); }

  // `counts` is one for the draws that matter, and `d` the derivatives in their standard normals.
  void add(const Wide& labels, const Wide& counts, const Normal& d) {
    for (int k = 0; k < size_; ++k) {
      const Wide own = where_positive(0.5f - (labels - float(k)).abs(), counts, Wide::Zero());
      sums_[k][0] += own, sums_[k][1] += own * d.mean, sums_[k][2] += own * d.variance;
    }
  }
  void add_gradient(double* gradient) const;

 private:
  using Numbers = std::array<float, kMaxNormals>;

  EIGEN_ALWAYS_INLINE Wide pick(const Numbers& numbers, const Wide& labels) const {
    Wide picked = Wide::Constant(numbers[0]);
    for (int k = 1; k < size_; ++k) {
      picked = where_positive(labels - float(k - 1), Wide::Constant(numbers[k]), picked);
    }
    return picked;
  }

  int size_, n_given_;
  float least_variance_;
  Numbers weights_, log_weights_, means_, variances_;
  Wide sums_[kMaxNormals][3];
};

struct SizedMixture {
  const LabelledMixture& mixture;
  const Wide& size;
};

// The chances of each pair of labels in one year, given all other years' labels.
class LabelChances {
 public:
  // The evidence is for a transitory shock with the least of its variances.
  LabelChances(const SizedMixture& persistent, const SizedMixture& transitory, const Evidence& on);

  Labels draw(Random& random) const;
  // The log of the chances' sum, less that of the other's.
  Wide log_ratio(const LabelChances& other) const {
    return 0.5f * (highest_ - other.highest_) + (total_ / other.total_).log();
  }

 private:
  int n_first_, n_second_;
  Wide highest_, total_, below_[kMaxNormals * kMaxNormals];
};

}  // namespace earndyn::sieve
