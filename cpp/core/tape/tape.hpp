// The moment engine. A model reaches the core as a tape: a list of nodes, each a sum of products
// of earlier nodes or a smooth function of one. The core evaluates it with exact sparse first
// and second derivatives, and knows no model by name.
#pragma once

#include <array>
#include <mutex>

#include "core/support/types.hpp"

namespace earndyn {

inline constexpr int kMaxFactors = 4;
inline constexpr int kMaxParameters = 4096;

enum class Transform : int { kSum = 0, kExp = 1, kPower = 2, kLog = 3 };

// Nodes 0..n_parameters-1 are the parameters; the others are transform(sum of their terms).
struct TapeSource {
  Index n_parameters = 0, n_shares = 0;
  std::vector<int> transform;  // For each node after the parameters.
  std::vector<double> exponent;
  std::vector<int> term_node;
  std::vector<double> term_scale;
  std::vector<int> term_factors;  // kMaxFactors for each term; -1 for none.
  // A term with from < to is also scaled by the sum of those shares of the age mix. So one tape
  // serves every replicate.
  std::vector<int> term_from, term_to;
  std::vector<int> outputs;
};

class Tape {
 public:
  // Throws overflow_error, before it takes the memory, if the chain rule has too many steps.
  explicit Tape(const TapeSource& source);
  Index n_parameters() const { return n_parameters_; }
  Index n_outputs() const { return length(outputs_); }
  Index n_shares() const { return n_shares_; }

 private:
  friend class Evaluator;
  struct Node {
    Transform transform = Transform::kSum;
    double exponent = 1;
    int edge_end = 0, lane_end = 0;  // Each range starts at the previous node's end.
  };
  // Terms that are linear in a parameter are most of a tape, and go four parameters at a time.
  struct Direct {
    int node, first_parameter, lane;
  };
  struct Linear {  // A term that is linear in another node.
    int node, child, edge;
  };
  // A product's factors, as nodes or as edges. Where it has too few, the rest are `one_node()` or
  // -1.
  using Factors = std::array<int, kMaxFactors>;
  struct Product {
    int node;
    Factors factors;
  };
  // Consecutive nodes of which none uses another. Their terms are summed in one loop for each kind
  // of term, which is faster than a short loop for each node. Each range starts at the previous
  // layer's end.
  struct Layer {
    int node_end, direct_end, linear_end, product_end, transformed_end;
  };
  struct Coefficient {  // What a term adds to an evaluator's table of coefficients.
    int target, from, to;
    double scale;
  };
  struct Carry {  // One lane of the chain rule.
    int edge, from, to;
  };
  struct Pairs {  // The distinct pairs of nodes that meet in a product.
    std::vector<std::array<int, 2>> nodes;
    std::vector<int> of_product;
  };

  void add_node(const TapeSource& source, std::span<const Index> terms, std::vector<int>& edge_of,
                std::vector<int>& direct_of);
  void add_to_layers(const Layer& before);
  Layer end_of_tape() const;
  Index add_lanes(std::vector<int>& position, int first_direct);
  void add_carries(Index count, std::vector<int>& position);
  template <class Visit>
  void for_each_child_lane(Index node, Visit visit) const;
  const Pairs& pairs() const;
  int first_lane(int node) const { return node == 0 ? 0 : nodes_[node - 1].lane_end; }

  int one_node() const { return n_nodes_; }

  Index n_parameters_, n_shares_;
  int n_nodes_ = 0;

  std::vector<Node> nodes_;
  std::vector<int> child_;  // By edge.
  std::vector<Direct> directs_;
  std::vector<Linear> linears_;
  std::vector<Product> products_;
  std::vector<Factors> factor_edges_;  // By product.
  std::vector<int> transformed_;       // The nodes that are not plain sums.
  std::vector<Layer> layers_;          // The first holds the parameters.
  // Of nodes, of the entries of direct lanes, of edges, and of products.
  std::vector<Coefficient> constants_, direct_slopes_, slopes_, weights_;
  std::vector<int> block_;  // Gradients are kept in lanes: which four parameters each one holds.
  std::vector<Carry> carries_;
  std::vector<int> outputs_;
  std::vector<std::array<int, 2>> output_lanes_;  // Each lane of each output, with that output.
  mutable Pairs pairs_;
  mutable std::once_flag pairs_found_;
  bool has_differences_ = false;  // Whether any shares are subtracted.
};

// A tape with one age mix, and room to work. Not to be shared between threads.
class Evaluator {
 public:
  Evaluator(const Tape& tape, Doubles shares);
  Index n_parameters() const { return tape_.n_parameters(); }
  Index n_outputs() const { return tape_.n_outputs(); }

  // Leaves the last linearisation as it is.
  Vector values(Doubles parameters);
  // J' weights at the point last given to `values`, by one backward pass and with no Jacobian.
  Vector gradient(const Vector& weights) const;
  // Returns the values, and sets the point for all that follows.
  Vector linearise(Doubles parameters);

  RowMatrix jacobian() const;
  Vector times(const Vector& step) const;                // J step
  Vector transposed_times(const Vector& weights) const;  // J' weights
  Matrix normal_matrix(const Vector& weights) const;     // J' diag(weights) J
  Matrix curvature(const Vector& weights) const;         // The sum of weight * Hessian.

  // Calls visit(first parameter, four derivatives) for the lanes in which an output can move.
  template <class Visit>
  void for_each_lane(Index output, Visit visit) const {
    const int node = tape_.outputs_[output];
    for (int l = tape_.first_lane(node); l < tape_.nodes_[node].lane_end; ++l) {
      visit(tape_.block_[l] * kLane, gradient_[l]);
    }
  }

 private:
  struct Sweep {
    std::vector<double> value, sum;  // By node. A sum is a value before the node's transform.
  };
  Vector forward(Doubles parameters, Sweep& sweep) const;
  std::vector<double> adjoints(const Sweep& sweep, const Vector& weights) const;
  double transform_slope(const Sweep& sweep, int node, int order) const;
  void find_partials();
  void drop_cancelled();
  void require_linearised(Index size, Index expected) const;

  const Tape& tape_;
  std::vector<double> constant_, direct_slope_, slope_, weight_;
  Sweep trial_, linearised_;
  std::vector<double> partial_;  // By edge.
  std::vector<Lane> gradient_;
};

}  // namespace earndyn
