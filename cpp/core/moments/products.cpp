// Implements the sums of products in small tiles of waves, whose running sums stay in registers.
#include "core/moments/products.hpp"

namespace earndyn {
namespace {

constexpr int kStride = WideBlock::kStride;
constexpr int kMaxTileRows = 3;  // With four columns, their sums fill the registers.

// Adds the sum over people of scale * rows[r] * columns[c] to targets[r][offset + c], for kRows and
// kColumns consecutive waves of a block's table.
template <int kRows, int kColumns>
void add_tile(const double* scale, const double* rows, const double* columns, int people,
              double* const* targets, int offset) {
  Wide sums[kRows][kColumns];
  for (auto& row : sums) std::ranges::fill(row, Wide::Zero());
  for (int p = 0; p < people; p += kWide) {
    Wide scaled[kRows];
    for (int r = 0; r < kRows; ++r)
      scaled[r] = load_wide(scale + p) * load_wide(rows + r * kStride + p);
    for (int c = 0; c < kColumns; ++c) {
      const Wide column = load_wide(columns + c * kStride + p);
      for (int r = 0; r < kRows; ++r) sums[r][c] += scaled[r] * column;
    }
  }
  for (int r = 0; r < kRows; ++r) {
    if constexpr (kColumns == kLane) {
      const Lane lanes[] = {folded(sums[r][0]), folded(sums[r][1]), folded(sums[r][2]),
                            folded(sums[r][3])};
      lane_at(targets[r] + offset) += sums_of(lanes);
    } else {
      for (int c = 0; c < kColumns; ++c) targets[r][offset + c] += sums[r][c].sum();
    }
  }
}

// Adds the sums of products of kRows waves with `count` waves to `targets`, a tile at a time.
template <int kRows>
void add_rows(const double* scale, const double* rows, const double* columns, int count, int people,
              double* const* targets) {
  int k = 0;
  for (; k + kLane <= count; k += kLane)
    add_tile<kRows, kLane>(scale, rows, columns + k * kStride, people, targets, k);
  columns += k * kStride;
  if (count - k == 3) add_tile<kRows, 3>(scale, rows, columns, people, targets, k);
  if (count - k == 2) add_tile<kRows, 2>(scale, rows, columns, people, targets, k);
  if (count - k == 1) add_tile<kRows, 1>(scale, rows, columns, people, targets, k);
}

// Calls add_rows<n_rows> for a number of rows, from one to three, that is known only at run time.
void add_rows(int n_rows, const auto&... arguments) {
  if (n_rows == 3) add_rows<3>(arguments...);
  if (n_rows == 2) add_rows<2>(arguments...);
  if (n_rows == 1) add_rows<1>(arguments...);
}

}  // namespace

void add_products(const WideBlock& block, const double* latest, const double* table, double* pairs,
                  double* triples) {
  const int first = block.first, end = block.end;
  const double* columns = table + first * kStride;
  double* targets[kMaxTileRows];
  for (int j = first; j < end; j += kMaxTileRows) {
    // A few rows share the columns up to the first of them, and then each has its own.
    const int n_rows = std::min(kMaxTileRows, end - j);
    const double *weight = block.weight.data(), *rows = latest + j * kStride;
    for (int r = 0; r < n_rows; ++r) targets[r] = pairs + SlotGrid::pair_offset(j + r, first);
    add_rows(n_rows, weight, rows, columns, j + 1 - first, block.size, targets);
    for (int r = 1; r < n_rows; ++r) {
      double* const rest = targets[r] + j + 1 - first;
      add_rows<1>(weight, rows + r * kStride, table + (j + 1) * kStride, r, block.size, &rest);
    }
  }
  if (!triples) return;
  alignas(64) double scale[kWideBlock];
  for (int j = first; j < end; ++j) {
    for (int p = 0; p < block.size; p += kWide) {
      wide_at(scale + p) = load_wide(block.weight.data() + p) * load_wide(table + j * kStride + p);
    }
    for (int i = j; i < end;) {
      // Four rows go as two and two, since a row alone would wait for its own sums.
      const int n_rows = end - i == 4 ? 2 : std::min(kMaxTileRows, end - i);
      for (int r = 0; r < n_rows; ++r)
        targets[r] = triples + SlotGrid::triple_offset(i + r, j, first);
      add_rows(n_rows, scale, latest + i * kStride, columns, j + 1 - first, block.size, targets);
      i += n_rows;
    }
  }
}

}  // namespace earndyn
