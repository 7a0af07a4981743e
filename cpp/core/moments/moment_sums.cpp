// Implements the sums by slot. Chunks of people are summed in parallel and merged in order, so the
// result does not depend on the number of threads.
#include "core/moments/moment_sums.hpp"

#include <bit>

#include "core/moments/products.hpp"

namespace earndyn {
namespace {

constexpr Index kPeoplePerChunk = 4096;
constexpr Index kChunksPerRound = 256;

// Adds the number of the block's people who are observed in each pair and triple of waves.
// `triples` is null at second order. One AND and one population count serve 64 people.
void add_counts(const WideBlock& block, double* pairs, double* triples) {
  const auto common = [](const WideBlock::Mask& a, const WideBlock::Mask& b) {
    int count = 0;
    for (int w = 0; w < WideBlock::kWords; ++w) count += std::popcount(a[w] & b[w]);
    return count;
  };
  for (int i = block.first; i < block.end; ++i) {
    for (int j = block.first; j <= i; ++j) {
      WideBlock::Mask both;
      for (int w = 0; w < WideBlock::kWords; ++w) both[w] = block.mask(i)[w] & block.mask(j)[w];
      pairs[SlotGrid::pair_offset(i, j)] += common(both, both);
      if (!triples) continue;
      double* row = triples + SlotGrid::triple_offset(i, j, 0);
      for (int k = block.first; k <= j; ++k) row[k] += common(both, block.mask(k));
    }
  }
}

// Returns the sums of one chunk of people, for its cohort's pair slots and then its triple slots.
SlotSums chunk_sums(const Layout& layout, Doubles values, Doubles weights, int order, Chunk rest) {
  const int width = layout.grid().width(rest.cohort);
  const Index n_pairs = SlotGrid::pair_offset(width, 0);
  const Index size = n_pairs + (order == 3 ? SlotGrid::triple_offset(width, 0, 0) : 0);
  SlotSums sums{Vector::Zero(size), Vector::Zero(size)};
  const auto triples = [&](Vector& all) { return order == 3 ? all.data() + n_pairs : nullptr; };
  WideBlock block(width);
  while (rest.begin < rest.end) {
    block.fill(layout, values, {weights, layout}, rest);
    if (block.size == 0) continue;
    add_products(block, block.latest_values(0), block.values(0), sums.products.data(),
                 triples(sums.products));
    if (weights.empty()) {
      add_counts(block, sums.weights.data(), triples(sums.weights));
    } else {
      block.expand_masks();
      add_products(block, block.latest_seen(0), block.seen(0), sums.weights.data(),
                   triples(sums.weights));
    }
  }
  return sums;
}

}  // namespace

SlotSums moment_sums(const Layout& layout, Doubles values, Doubles weights, int order,
                     Workers& workers) {
  layout.require_fits(values, weights);
  const SlotGrid& grid = layout.grid();
  SlotSums total{Vector::Zero(grid.n_slots(order)), Vector::Zero(grid.n_slots(order))};
  const auto merge = [&](Index cohort, const Vector& part, Vector& whole) {
    const Index n_pairs = SlotGrid::pair_offset(grid.width(cohort), 0);
    whole.segment(grid.pairs(cohort), n_pairs) += part.head(n_pairs);
    const Index n_triples = part.size() - n_pairs;
    if (n_triples > 0) whole.segment(grid.triples(cohort), n_triples) += part.tail(n_triples);
  };
  const std::vector<Chunk> chunks = layout.chunks(kPeoplePerChunk);
  for (Index done = 0; done < length(chunks); done += kChunksPerRound) {
    std::vector<SlotSums> parts(std::min(kChunksPerRound, length(chunks) - done));
    workers.for_each(length(parts), [&](Index i) {
      parts[i] = chunk_sums(layout, values, weights, order, chunks[done + i]);
    });
    for (Index i = 0; i < length(parts); ++i) {
      merge(chunks[done + i].cohort, parts[i].products, total.products);
      merge(chunks[done + i].cohort, parts[i].weights, total.weights);
    }
  }
  return total;
}

}  // namespace earndyn
