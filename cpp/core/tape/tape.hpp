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
    int edge_end = 0, product_end = 0, lane_end = 0;  // Each range starts at the previous node's.
  };
  struct Product {
    int count;
    std::array<int, kMaxFactors> edge;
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

  void add_node(const TapeSource& source, std::span<const Index> terms, std::vector<int>& edge_of);
  Index add_lanes(std::vector<int>& position);
  void add_carries(Index count, std::vector<int>& position);
  template <class Visit>
  void for_each_child_lane(Index node, Visit visit) const;
  const Pairs& pairs() const;
  int first_lane(int node) const { return node == 0 ? 0 : nodes_[node - 1].lane_end; }

  Index n_parameters_, n_shares_;

  std::vector<Node> nodes_;
  std::vector<int> child_;  // By edge.
  std::vector<Product> products_;
  std::vector<Coefficient> constants_, slopes_, weights_;  // Of nodes, edges and products.
  std::vector<int> block_;  // Gradients are kept in lanes: which four parameters each one holds.
  std::vector<Carry> carries_;
  std::vector<int> outputs_;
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
  template <bool kWithPartials>
  Vector forward(Doubles parameters, std::vector<double>& value);
  void drop_cancelled();
  void require_linearised(Index size, Index expected) const;

  const Tape& tape_;
  std::vector<double> constant_, slope_, weight_;
  std::vector<double> trial_value_, value_, sum_, partial_;
  std::vector<Lane> gradient_;
};

}  // namespace earndyn
