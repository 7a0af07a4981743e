// Compiling a tape: merging terms, and finding where each gradient can be non-zero.
#include "core/tape/tape.hpp"

#include <algorithm>
#include <stdexcept>
#include <unordered_map>

namespace earndyn {
namespace {

constexpr Index kMaxItems = 100'000'000;

void validate(const TapeSource& s) {
  require(s.n_parameters >= 1 && s.n_parameters <= kMaxParameters, "n_parameters is out of range");
  require(s.n_shares >= 0, "n_shares is negative");
  require(s.exponent.size() == s.transform.size(), "each node needs an exponent");
  require_within(s.transform, 0, 4, "unknown transform");
  const std::size_t n_terms = s.term_node.size();
  require(length(s.transform) <= kMaxItems && Index(n_terms) <= kMaxItems, "the tape is too long");
  require(s.term_scale.size() == n_terms && s.term_from.size() == n_terms &&
              s.term_to.size() == n_terms && s.term_factors.size() == n_terms * kMaxFactors,
          "the term arrays differ in length");
  const Index n_nodes = s.n_parameters + length(s.transform);
  require_within(s.term_node, s.n_parameters, n_nodes, "a term belongs to no node");
  require_within(s.outputs, 0, n_nodes, "an output is no node");
  for (std::size_t t = 0; t < n_terms; ++t) {
    require(0 <= s.term_from[t] && s.term_from[t] <= s.term_to[t] && s.term_to[t] <= s.n_shares,
            "a term's shares are out of range");
    require_within(std::span(s.term_factors).subspan(t * kMaxFactors, kMaxFactors), -1,
                   s.term_node[t], "a factor must come before its node");
  }
}

// Components build whole tables and use a part; the rest is left empty.
std::vector<char> reachable(const TapeSource& source, const Buckets& terms) {
  std::vector<char> used(terms.size(), false);
  for (const int output : source.outputs) used[output] = true;
  for (Index node = terms.size() - 1; node >= source.n_parameters; --node) {
    if (!used[node]) continue;
    for (const Index t : terms[node]) {
      for (int f = 0; f < kMaxFactors; ++f) {
        if (const int child = source.term_factors[t * kMaxFactors + f]; child >= 0)
          used[child] = true;
      }
    }
  }
  return used;
}

}  // namespace

Tape::Tape(const TapeSource& source)
    : n_parameters_(source.n_parameters), n_shares_(source.n_shares), outputs_(source.outputs) {
  validate(source);
  const Index n_nodes = n_parameters_ + length(source.transform);
  for (int p = 0; p < n_parameters_; ++p) {
    block_.push_back(p / kLane);
    nodes_.push_back({.lane_end = p + 1});
  }
  const Buckets terms(source.term_node, n_nodes);
  std::vector<int> edge_of(n_nodes, -1), position(lanes_for(n_parameters_), -1);
  const std::vector<char> used = reachable(source, terms);
  Index steps = 0;
  for (Index node = n_parameters_; node < n_nodes; ++node) {
    add_node(source, used[node] ? terms[node] : std::span<const Index>{}, edge_of);
    if (!used[node]) nodes_.back().transform = Transform::kSum;
    steps += add_lanes(position);
    if (steps > kMaxItems) throw std::overflow_error("too many derivatives");
  }
  add_carries(steps, position);
  for (std::size_t term = 0; term < source.term_scale.size(); ++term) {
    has_differences_ |=
        source.term_scale[term] < 0 && source.term_from[term] < source.term_to[term];
  }
}

void Tape::add_node(const TapeSource& source, std::span<const Index> terms,
                    std::vector<int>& edge_of) {
  const int node = int(nodes_.size()), first_edge = int(child_.size());
  for (const Index t : terms) {
    Product product{0, {}};
    for (int f = 0; f < kMaxFactors; ++f) {
      const int child = source.term_factors[t * kMaxFactors + f];
      if (child < 0) continue;
      if (edge_of[child] < first_edge) {
        edge_of[child] = int(child_.size());
        child_.push_back(child);
      }
      product.edge[product.count++] = edge_of[child];
    }
    const auto coefficient = [&](int target) {
      return Coefficient{target, source.term_from[t], source.term_to[t], source.term_scale[t]};
    };
    if (product.count == 0) {
      constants_.push_back(coefficient(node));
    } else if (product.count == 1) {
      slopes_.push_back(coefficient(product.edge[0]));
    } else {
      weights_.push_back(coefficient(int(products_.size())));
      products_.push_back(product);
    }
  }
  nodes_.push_back({Transform(source.transform[node - n_parameters_]),
                    source.exponent[node - n_parameters_], int(child_.size()),
                    int(products_.size()), 0});
}

template <class Visit>
void Tape::for_each_child_lane(Index node, Visit visit) const {
  for (int edge = nodes_[node - 1].edge_end; edge < nodes_[node].edge_end; ++edge) {
    const int child = child_[edge];
    for (int l = first_lane(child); l < nodes_[child].lane_end; ++l) visit(edge, l, block_[l]);
  }
}

// For the last node. Returns how many carries it will need.
Index Tape::add_lanes(std::vector<int>& position) {
  const int first = int(block_.size());
  Index steps = 0;
  for_each_child_lane(length(nodes_) - 1, [&](int, int, int block) {
    ++steps;
    if (position[block] >= first) return;
    position[block] = first;
    block_.push_back(block);
  });
  std::sort(block_.begin() + first, block_.end());
  nodes_.back().lane_end = int(block_.size());
  return steps;
}

void Tape::add_carries(Index count, std::vector<int>& position) {
  carries_.reserve(count);
  for (int node = int(n_parameters_); node < length(nodes_); ++node) {
    for (int l = first_lane(node); l < nodes_[node].lane_end; ++l) position[block_[l]] = l;
    for_each_child_lane(node, [&](int edge, int lane, int block) {
      carries_.push_back({edge, lane, position[block]});
    });
  }
}

const Tape::Pairs& Tape::pairs() const {
  std::call_once(pairs_found_, [this] {
    std::unordered_map<std::int64_t, int> known;
    for (const Product& product : products_) {
      for (int a = 1; a < product.count; ++a) {
        for (int b = 0; b < a; ++b) {
          const auto [low, high] = std::minmax(child_[product.edge[a]], child_[product.edge[b]]);
          const auto [at, fresh] =
              known.try_emplace(std::int64_t{low} << 32 | high, int(pairs_.nodes.size()));
          if (fresh) pairs_.nodes.push_back({low, high});
          pairs_.of_product.push_back(at->second);
        }
      }
    }
  });
  return pairs_;
}

}  // namespace earndyn
