// A few people of one cohort as a dense wave-by-person table, so that loops run across people.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "core/moments/layout.hpp"

namespace earndyn {

// Holds the values of up to kPeople people by wave, with zeros where a person is not observed and a
// bit mask of who is.
template <int kPeople>
class Block {
 public:
  static constexpr int kWords = (kPeople + 63) / 64;
  using Mask = std::array<std::uint64_t, kWords>;

  // Makes room for `width` waves. Rows past the last wave let a tile of waves overhang. The stride
  // avoids cache-set conflicts.
  explicit Block(int width)
      : values_((width + kLane) * kStride),
        seen_((width + kLane) * kStride),
        masks_(width + kLane) {}

  // Loads people from the front of `rest` until the block is full, and advances `rest` past them.
  // People with no rows or a weight of zero are skipped.
  void fill(const Layout& layout, Doubles values, Weights weights, Chunk& rest) {
    for (size = 0; rest.begin < rest.end && size < kPeople; ++rest.begin) {
      weight[size] = weights.of_person(rest.begin);
      person[size] = rest.begin;
      size += weights.counts(layout, rest.begin);
    }
    const int origin = layout.grid().first_wave(rest.cohort);
    first = kMaxWaves, end = 0;
    for (int p = 0; p < size; ++p) {
      first = std::min(first, layout.wave(layout.first_row(person[p])) - origin);
      end = std::max(end, layout.wave(layout.end_row(person[p]) - 1) - origin + 1);
    }
    // A gap starts as NaN, like a row that is left out, so that a row takes one plain store.
    double* const table = values_.data();
    const int padded = (size + kWide - 1) / kWide * kWide;
    for (int wave = first; wave < end; ++wave) {
      for (int p = 0; p < padded; p += kWide)
        wide_at(table + wave * kStride + p).setConstant(kMissing);
    }
    const std::uint8_t* const waves = layout.waves();
    for (int p = 0, count = size; p < count; ++p) {
      const Index to = layout.end_row(person[p]), offset = p - Index{origin} * kStride;
      for (Index row = layout.first_row(person[p]); row < to; ++row)
        table[waves[row] * Index{kStride} + offset] = values[row];
    }
    for (int wave = first; wave < end; ++wave) {
      for (int word = 0; word < kWords; ++word) {
        std::uint64_t bits = 0;
        for (int p = std::min(padded, 64 * word + 64) - kWide; p >= 64 * word; p -= kWide)
          bits = bits << kWide | zero_missing(table + wave * kStride + p);
        masks_[wave][word] = bits;
      }
    }
    if (weights.are_by_row()) weigh_rows(layout, values, weights, origin);
  }

  // Writes the bit masks out as inclusion indicators (ones and zeros), which seen() returns.
  void expand_masks() {
    for (int wave = first; wave < end; ++wave) {
      for (int p = 0; p < (size + kWide - 1) / kWide * kWide; p += kLane) {
        const auto& ones = kIndicatorsOfBits[masks_[wave][p / 64] >> p % 64 & 15];
        lane_at(&seen_[wave * kStride + p]) = load(ones.data());
      }
    }
  }

  static constexpr int kStride = kPeople + 2 * kLane;
  // Returns the people's values in a wave, with zero where a person is not observed.
  const double* values(int wave) const { return &values_[wave * kStride]; }
  // Returns the people's inclusion indicators in a wave. Call expand_masks first.
  const double* seen(int wave) const { return &seen_[wave * kStride]; }
  // These two return the same times each row's own weight, if weights are by row. They serve for
  // the latest wave of a product.
  const double* latest_values(int wave) const {
    return row_weights_.empty() ? values(wave) : &weighted_values_[wave * kStride];
  }
  const double* latest_seen(int wave) const {
    return row_weights_.empty() ? seen(wave) : &row_weights_[wave * kStride];
  }
  // Returns a bit for each person who is observed in a wave.
  const Mask& mask(int wave) const { return masks_[wave]; }

  // The number of people, and the range of waves in which they have rows, counted from the cohort's
  // first wave.
  int size = 0, first = 0, end = 0;
  std::array<Index, kPeople> person{};
  alignas(64) std::array<double, kPeople> weight{};

 private:
  // Fills the tables of the rows' weights, and of their values times those weights.
  void weigh_rows(const Layout& layout, Doubles values, Weights weights, int origin) {
    row_weights_.assign(values_.size(), 0.0), weighted_values_.assign(values_.size(), 0.0);
    for (int p = 0; p < size; ++p) {
      for (Index row = layout.first_row(person[p]); row < layout.end_row(person[p]); ++row) {
        if (std::isnan(values[row])) continue;
        const Index place = (layout.wave(row) - origin) * Index{kStride} + p;
        row_weights_[place] = weights.of_row(row);
        weighted_values_[place] = weights.of_row(row) * values[row];
      }
    }
  }

  static constexpr auto kIndicatorsOfBits = [] {
    std::array<std::array<double, kLane>, 16> table{};
    for (int i = 0; i < 16 * kLane; ++i) table[i / kLane][i % kLane] = i / kLane >> i % kLane & 1;
    return table;
  }();

  std::vector<double, Eigen::aligned_allocator<double>> values_, seen_, weighted_values_,
      row_weights_;
  std::vector<Mask> masks_;
};

}  // namespace earndyn
