// Running a tape: values, the Jacobian by forward propagation, and second derivatives.
#include <algorithm>
#include <cmath>

#include "core/tape/tape.hpp"
#include "core/tape/tiles.hpp"

namespace earndyn {
namespace {

// The `order`-th derivative of a node's transform at `sum`.
double derivative(Transform transform, double exponent, double sum, int order) {
  if (transform == Transform::kExp) return std::exp(sum);
  if (transform == Transform::kLog) {
    return order == 0 ? std::log(sum) : derivative(Transform::kPower, -1, sum, order - 1);
  }
  double factor = 1;
  for (int i = 0; i < order; ++i) factor *= exponent - i;
  return factor == 0 ? 0 : factor * std::pow(sum, exponent - order);
}

}  // namespace

Evaluator::Evaluator(const Tape& tape, Doubles shares)
    : tape_(tape),
      constant_(tape.nodes_.size()),
      slope_(tape.child_.size()),
      weight_(tape.products_.size()) {
  require(length(shares) == tape.n_shares_, "the age mix does not match the tape");
  // Running sums, with what rounding took from them: a short range is a difference of long ones.
  std::vector<std::array<double, 2>> before(shares.size() + 1);
  for (std::size_t i = 0; i < shares.size(); ++i) {
    const double sum = before[i][0] + shares[i], added = sum - before[i][0];
    before[i + 1] = {sum, before[i][1] + ((before[i][0] - (sum - added)) + (shares[i] - added))};
  }
  const auto bind = [&](const std::vector<Tape::Coefficient>& terms, std::vector<double>& table) {
    std::vector<double> size(table.size(), 0.0);
    for (const auto& [target, from, to, scale] : terms) {
      const double range = (before[to][0] - before[from][0]) + (before[to][1] - before[from][1]);
      const double term = scale * (from == to ? 1 : range);
      table[target] += term, size[target] += std::abs(term);
    }
    // What differencing removes must be exactly zero, or rounding would seem to identify it.
    for (std::size_t i = 0; i < table.size(); ++i) {
      if (std::abs(table[i]) < 1e-13 * size[i]) table[i] = 0;
    }
  };
  bind(tape.constants_, constant_);
  bind(tape.slopes_, slope_);
  bind(tape.weights_, weight_);
}

template <bool kWithPartials>
Vector Evaluator::forward(Doubles parameters, std::vector<double>& value) {
  require(length(parameters) == n_parameters(), "wrong number of parameters");
  value.resize(tape_.nodes_.size());
  std::ranges::copy(parameters, value.begin());
  const int* child = tape_.child_.data();
  int edge = 0, product = 0;
  for (Index n = n_parameters(); n < length(value); ++n) {
    const Tape::Node& node = tape_.nodes_[n];
    const int first_edge = edge;
    double sum = constant_[n];
    for (; edge < node.edge_end; ++edge) sum += slope_[edge] * value[child[edge]];
    for (; product < node.product_end; ++product) {
      const auto& [count, e] = tape_.products_[product];
      const double a = value[child[e[0]]], b = value[child[e[1]]];
      const double c = count > 2 ? value[child[e[2]]] : 1, d = count > 3 ? value[child[e[3]]] : 1;
      const double front = weight_[product] * a * b, back = weight_[product] * c * d;
      sum += front * (c * d);
      if constexpr (kWithPartials) {
        partial_[e[0]] += back * b;
        partial_[e[1]] += back * a;
        if (count > 2) partial_[e[2]] += front * d;
        if (count > 3) partial_[e[3]] += front * c;
      }
    }
    value[n] = sum;
    if (node.transform == Transform::kSum) continue;
    value[n] = derivative(node.transform, node.exponent, sum, 0);
    if constexpr (kWithPartials) {
      sum_[n] = sum;
      const double outer = derivative(node.transform, node.exponent, sum, 1);
      for (int e = first_edge; e < edge; ++e) partial_[e] *= outer;
    }
  }
  Vector outputs(n_outputs());
  for (Index m = 0; m < n_outputs(); ++m) outputs[m] = value[tape_.outputs_[m]];
  return outputs;
}

Vector Evaluator::values(Doubles parameters) { return forward<false>(parameters, trial_value_); }

Vector Evaluator::linearise(Doubles parameters) {
  partial_ = slope_;
  sum_.resize(tape_.nodes_.size());
  Vector outputs = forward<true>(parameters, value_);
  gradient_.assign(tape_.block_.size(), Lane::Zero());
  for (Index p = 0; p < n_parameters(); ++p) gradient_[p][p % kLane] = 1;
  Lane* gradient = gradient_.data();
  const double* partial = partial_.data();
  for (const auto& [edge, from, to] : tape_.carries_)
    gradient[to] += partial[edge] * gradient[from];
  if (tape_.has_differences_) drop_cancelled();
  return outputs;
}

// Products that cancel in a difference leave rounding, which would seem to identify a parameter.
void Evaluator::drop_cancelled() {
  const auto each_lane = [&](auto visit) {
    for (const int node : tape_.outputs_) {
      for (int l = tape_.first_lane(node); l < tape_.nodes_[node].lane_end; ++l) {
        visit(tape_.block_[l] * kLane, gradient_[l]);
      }
    }
  };
  Vector largest = Vector::Zero(lanes_for(n_parameters()) * kLane);
  each_lane([&](int first, const Lane& lane) {
    lane_at(&largest[first]) = load(&largest[first]).max(lane.abs());
  });
  const Vector kept =
      (largest.array() > 1e-14 * largest.maxCoeff() || largest.array() == 0).cast<double>();
  if (!largest.allFinite() || kept.all()) return;
  each_lane([&](int first, Lane& lane) { lane *= load(&kept[first]); });
}

void Evaluator::require_linearised(Index size, Index expected) const {
  require(!gradient_.empty(), "linearise first");
  require(size == expected, "a vector has the wrong length");
}

RowMatrix Evaluator::jacobian() const {
  require_linearised(0, 0);
  require(n_outputs() <= kMaxDoubles / n_parameters(), "the Jacobian is too large");
  RowMatrix dense = RowMatrix::Zero(n_outputs(), n_parameters());
  for (Index m = 0; m < n_outputs(); ++m) {
    for_each_lane(m, [&](int first, const Lane& lane) {
      for (int e = 0; e < kLane && first + e < n_parameters(); ++e) dense(m, first + e) = lane[e];
    });
  }
  return dense;
}

Vector Evaluator::times(const Vector& step) const {
  require_linearised(step.size(), n_parameters());
  Vector padded = Vector::Zero(lanes_for(n_parameters()) * kLane), result(n_outputs());
  padded.head(n_parameters()) = step;
  for (Index m = 0; m < n_outputs(); ++m) {
    Lane sum = Lane::Zero();
    for_each_lane(m, [&](int first, const Lane& lane) { sum += lane * load(&padded[first]); });
    result[m] = sum.sum();
  }
  return result;
}

Vector Evaluator::transposed_times(const Vector& weights) const {
  require_linearised(weights.size(), n_outputs());
  Vector padded = Vector::Zero(lanes_for(n_parameters()) * kLane);
  for (Index m = 0; m < n_outputs(); ++m) {
    const double weight = weights[m];
    for_each_lane(m,
                  [&](int first, const Lane& lane) { lane_at(&padded[first]) += weight * lane; });
  }
  return padded.head(n_parameters());
}

Matrix Evaluator::normal_matrix(const Vector& weights) const {
  require_linearised(weights.size(), n_outputs());
  // Neighbouring cells share most of their parameters, so a batch of them is summed in
  // registers before the matrix is touched.
  Tiles tiles(n_parameters());
  std::vector<Batch> plain(lanes_for(n_parameters())), weighted(plain.size());
  std::vector<Index> last_batch(plain.size(), -1);
  std::vector<int> blocks;
  for (Index first = 0; first < n_outputs(); first += kBatch) {
    blocks.clear();
    for (Index m = first; m < std::min(first + kBatch, n_outputs()); ++m) {
      for_each_lane(m, [&](int parameter, const Lane& lane) {
        const int block = parameter / kLane;
        if (last_batch[block] != first)
          plain[block].fill(Lane::Zero()), weighted[block].fill(Lane::Zero());
        last_batch[block] = first;
        plain[block][m - first] = lane;
        weighted[block][m - first] = weights[m] * lane;
      });
    }
    for (int block = 0; block < length(plain); ++block) {
      if (last_batch[block] == first) blocks.push_back(block);
    }
    for (std::size_t i = 0; i < blocks.size(); ++i) {
      tiles.add_batch(std::span(blocks).subspan(i), plain.data(), weighted[blocks[i]]);
    }
  }
  Matrix normal = tiles.unpack();
  normal.triangularView<Eigen::StrictlyUpper>() = normal.transpose();
  return normal;
}

Matrix Evaluator::curvature(const Vector& weights) const {
  require_linearised(weights.size(), n_outputs());
  const auto& nodes = tape_.nodes_;
  std::vector<double> adjoint(nodes.size(), 0.0);
  for (Index m = 0; m < n_outputs(); ++m) adjoint[tape_.outputs_[m]] += weights[m];
  for (Index n = length(nodes) - 1; n >= n_parameters(); --n) {
    for (int e = nodes[n - 1].edge_end; e < nodes[n].edge_end; ++e) {
      adjoint[tape_.child_[e]] += adjoint[n] * partial_[e];
    }
  }

  Tiles half(n_parameters());  // The result is this plus its transpose.
  const auto add_outer = [&](int a, int b, double factor) {
    const int first = tape_.first_lane(b);
    for (int l = tape_.first_lane(a); l < nodes[a].lane_end; ++l) {
      half.add(tape_.block_.data() + first, gradient_.data() + first, nodes[b].lane_end - first,
               tape_.block_[l], factor * gradient_[l]);
    }
  };
  const Tape::Pairs& pairs = tape_.pairs();
  std::vector<double> pair_weight(pairs.nodes.size(), 0.0);
  const int* pair = pairs.of_product.data();
  for (int n = int(n_parameters()); n < length(nodes); ++n) {
    double outer = adjoint[n];
    if (nodes[n].transform != Transform::kSum) {
      const double first = derivative(nodes[n].transform, nodes[n].exponent, sum_[n], 1);
      const double second = derivative(nodes[n].transform, nodes[n].exponent, sum_[n], 2);
      if (first * first > 0) add_outer(n, n, 0.5 * adjoint[n] * second / (first * first));
      outer *= first;
    }
    for (int p = nodes[n - 1].product_end; p < nodes[n].product_end; ++p) {
      const auto& [count, edge] = tape_.products_[p];
      const auto at = [&](int f) { return f < count ? value_[tape_.child_[edge[f]]] : 1.0; };
      const double w = outer * weight_[p], a = at(0), b = at(1), c = at(2), d = at(3);
      const double others[] = {c * d, b * d, a * d, b * c, a * c, a * b};
      for (int i = 0; i < count * (count - 1) / 2; ++i) pair_weight[*pair++] += w * others[i];
    }
  }
  for (std::size_t i = 0; i < pairs.nodes.size(); ++i) {
    add_outer(pairs.nodes[i][0], pairs.nodes[i][1], pair_weight[i]);
  }
  const Matrix dense = half.unpack();
  return dense + dense.transpose();
}

}  // namespace earndyn
