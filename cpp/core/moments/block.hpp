// A few people of one cohort as a dense wave-by-person table, so that loops run across people.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>

#include "core/moments/layout.hpp"

namespace earndyn {

template <int kPeople>
class Block {
 public:
  static constexpr int kWords = (kPeople + 63) / 64;
  using Mask = std::array<std::uint64_t, kWords>;

  // Rows past the last wave let a tile of waves overhang. The stride avoids cache-set conflicts.
  explicit Block(int width)
      : values_((width + kLane) * kStride),
        seen_((width + kLane) * kStride),
        flags_(width * kPeople),
        masks_(width + kLane) {}

  // Takes people from `rest`, passing over those of weight zero, until the block is full.
  void fill(const Layout& layout, Doubles values, Doubles weights, Chunk& rest) {
    for (size = 0; rest.begin < rest.end && size < kPeople; ++rest.begin) {
      weight[size] = weight_of(weights, rest.begin);
      person[size] = rest.begin;
      size += layout.first_row(rest.begin) < layout.end_row(rest.begin) && weight[size] != 0;
    }
    const int origin = layout.grid().first_wave(rest.cohort);
    first = kMaxWaves, end = 0;
    for (int p = 0; p < size; ++p) {
      first = std::min(first, layout.wave(layout.first_row(person[p])) - origin);
      end = std::max(end, layout.wave(layout.end_row(person[p]) - 1) - origin + 1);
    }
    // Flags are set as bytes and packed after: setting bits would chain each row to the last.
    double* const table = values_.data();
    std::uint8_t* const flags = flags_.data();
    for (int wave = first; wave < end; ++wave) {
      std::memset(table + wave * kStride, 0, lanes_for(size) * sizeof(Lane));
      std::memset(flags + wave * kPeople, 0, kPeople);
    }
    const std::uint8_t* const waves = layout.waves();
    for (int p = 0, count = size; p < count; ++p) {
      const Index to = layout.end_row(person[p]);
      for (Index row = layout.first_row(person[p]); row < to; ++row) {
        const double value = values[row];
        const Index wave = waves[row] - origin;
        table[wave * kStride + p] = value == value ? value : 0;
        flags[wave * kPeople + p] = value == value;
      }
    }
    for (int wave = first; wave < end; ++wave) {
      Mask mask{};
      for (int p = 0; p < kPeople; p += 8) {
        std::uint64_t eight;
        std::memcpy(&eight, flags + wave * kPeople + p, 8);
        mask[p / 64] |= (eight * 0x0102040810204080 >> 56) << (p % 64);
      }
      masks_[wave] = mask;
    }
  }

  // Spells the masks out as ones and zeros, for seen().
  void expand_masks() {
    for (int wave = first; wave < end; ++wave) {
      const std::uint8_t* flags = &flags_[wave * kPeople];
      double* seen = &seen_[wave * kStride];
      for (int p = 0, count = int(lanes_for(size)) * kLane; p < count; ++p) seen[p] = flags[p];
    }
  }

  static constexpr int kStride = kPeople + 2 * kLane;
  const double* values(int wave) const { return &values_[wave * kStride]; }
  const double* seen(int wave) const { return &seen_[wave * kStride]; }
  const Mask& mask(int wave) const { return masks_[wave]; }

  int size = 0, first = 0, end = 0;  // Waves count from the cohort's first.
  std::array<Index, kPeople> person{};
  alignas(64) std::array<double, kPeople> weight{};

 private:
  std::vector<double, Eigen::aligned_allocator<double>> values_, seen_;
  std::vector<std::uint8_t> flags_;
  std::vector<Mask> masks_;
};

}  // namespace earndyn
