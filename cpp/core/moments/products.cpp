#include "core/moments/products.hpp"

namespace earndyn {
namespace {

constexpr int kStride = WideBlock::kStride;
constexpr int kMostRows = 3;  // With four columns, their sums fill the registers.

// Adds sum(scale * row * column) for some consecutive rows and columns of the table.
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

void add_rows(int n_rows, const auto&... arguments) {
  if (n_rows == 3) add_rows<3>(arguments...);
  if (n_rows == 2) add_rows<2>(arguments...);
  if (n_rows == 1) add_rows<1>(arguments...);
}

}  // namespace

void add_products(const WideBlock& block, const double* table, double* pairs, double* triples) {
  const int first = block.first, end = block.end;
  const double* columns = table + first * kStride;
  double* targets[kMostRows];
  for (int j = first; j < end; j += kMostRows) {
    // A few rows share the columns up to the first of them, and then each has its own.
    const int n_rows = std::min(kMostRows, end - j);
    const double *weight = block.weight.data(), *rows = table + j * kStride;
    for (int r = 0; r < n_rows; ++r) targets[r] = pairs + SlotGrid::pair_offset(j + r, first);
    add_rows(n_rows, weight, rows, columns, j + 1 - first, block.size, targets);
    for (int r = 1; r < n_rows; ++r) {
      double* const rest = targets[r] + j + 1 - first;
      add_rows<1>(weight, rows + r * kStride, rows + kStride, r, block.size, &rest);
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
      const int n_rows = end - i == 4 ? 2 : std::min(kMostRows, end - i);
      for (int r = 0; r < n_rows; ++r)
        targets[r] = triples + SlotGrid::triple_offset(i + r, j, first);
      add_rows(n_rows, scale, table + i * kStride, columns, j + 1 - first, block.size, targets);
      i += n_rows;
    }
  }
}

}  // namespace earndyn
