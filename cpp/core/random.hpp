// Random numbers that depend only on a seed and a stream number, on every platform.
#pragma once

#include <cmath>
#include <cstdint>

namespace earndyn {

// SplitMix64 (Steele, Lea and Flood, 2014).
class Random {
 public:
  Random(std::uint64_t seed, std::uint64_t stream) : state_(mix(mix(seed + kStride) ^ stream)) {}

  std::uint64_t bits() { return mix(state_ += kStride); }

  // In the open interval (0, 1).
  double uniform() { return (static_cast<double>(std::int64_t(bits() >> 12)) + 0.5) * 0x1p-52; }

  // By the polar method, which gives two at a time.
  double normal() {
    if ((has_spare_ = !has_spare_) == false) return spare_;
    for (;;) {
      const double u = 2 * uniform() - 1, v = 2 * uniform() - 1, radius = u * u + v * v;
      if (radius >= 1) continue;
      const double scale = std::sqrt(-2 * std::log(radius) / radius);
      spare_ = v * scale;
      return u * scale;
    }
  }

  int poisson_one() {
    int count = 0;
    double mass = 0.36787944117144233;
    for (double left = uniform() - mass; left > 0 && count < 20; left -= mass) mass /= ++count;
    return count;
  }

 private:
  static constexpr std::uint64_t kStride = 0x9e3779b97f4a7c15;
  static std::uint64_t mix(std::uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }

  std::uint64_t state_;
  double spare_ = 0;
  bool has_spare_ = false;
};

}  // namespace earndyn
