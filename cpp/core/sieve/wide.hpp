// Eight people side by side, in single precision: one AVX2 register.
#pragma once

#include <bit>

#include "core/support/types.hpp"

namespace earndyn::sieve {

inline constexpr int kWidth = 8;
using Wide = Eigen::Array<float, kWidth, 1>;
using Wides = std::vector<Wide>;

// 2^x for x from -100 to 0, to a relative 2e-7. Eigen's exp takes twice as long, for a wider range.
inline Wide power_of_two(const Wide& x) {
  constexpr float kShift = 12582912.f + 127;  // Adding it leaves an exponent in the lowest bits.
  const Wide shifted = x + kShift, f = x - (shifted - kShift), ff = f * f;
  const Wide rest =
      (1.00000007f + 0.693146967f * f) +
      ff * ((0.240221197f + 0.0555071327f * f) + ff * (0.00967554133f + 0.00132764720f * f));
  Wide whole;
  for (int i = 0; i < kWidth; ++i) {
    whole[i] = std::bit_cast<float>(std::bit_cast<std::uint32_t>(shifted[i]) << 23);
  }
  return whole * rest;
}

// Asks for memory that a later block will need. It may lie past the end of its array.
inline void fetch([[maybe_unused]] const void* start, [[maybe_unused]] Index bytes) {
#ifdef __GNUC__
  __builtin_prefetch(
      reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(start) + bytes));
#endif
}

inline constexpr int kMaxNormals = 6;

// Weights, means and variances.
struct Mixture {
  int size = 0;
  const double* values = nullptr;

  double weight(int k) const { return values[k]; }
  double mean(int k) const { return values[size + k]; }
  double variance(int k) const { return values[2 * size + k]; }
};

}  // namespace earndyn::sieve
