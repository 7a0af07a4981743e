// What the loops over people share: their size, and a choice that does not branch.
#pragma once

#include <bit>

#include "core/support/types.hpp"

namespace earndyn::simulated {

inline constexpr int kChunk =
    512;  // People are taken so many at a time, which the first cache holds.
inline constexpr float kUnknown = std::numeric_limits<float>::quiet_NaN();
using Chunk = Eigen::Array<float, Eigen::Dynamic, 1, 0, kChunk, 1>;

// Returns `then` if the condition holds and else `otherwise`, in a form that loops vectorise.
inline float choose(bool condition, float then, float otherwise) {
  const std::uint32_t mask = -std::uint32_t(condition);
  return std::bit_cast<float>((std::bit_cast<std::uint32_t>(then) & mask) |
                              (std::bit_cast<std::uint32_t>(otherwise) & ~mask));
}

}  // namespace earndyn::simulated
