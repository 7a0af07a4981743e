// Sums of products across the people of a block: the inner loop of the moment kernels.
#pragma once

#include "core/moments/block.hpp"

namespace earndyn {

inline constexpr int kWideBlock = 32 * kWide;
using WideBlock = Block<kWideBlock>;

// Adds the block's weighted sums of products for each pair and triple of waves, at the offsets of a
// SlotGrid. `table` is the block's values or its inclusion indicators, and `latest` is the form of
// that table from which a product's latest wave is taken. `triples` is null at second order.
void add_products(const WideBlock& block, const double* latest, const double* table, double* pairs,
                  double* triples);

}  // namespace earndyn
