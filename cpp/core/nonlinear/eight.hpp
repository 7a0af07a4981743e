// A single-precision number for each of eight people, kept in vector registers.
//
// Eigen's arrays cannot compare or reinterpret whole registers, and GCC copies them in halves,
// which stalls the next load. That made the sampler several times slower.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>

namespace earndyn::nonlinear {

inline constexpr int kWidth = 8;

#ifdef __GNUC__
#ifdef __AVX2__
#define EARNDYN_REGISTER __attribute__((vector_size(32)))
#else
#define EARNDYN_REGISTER __attribute__((vector_size(16)))
#endif
#else
#define EARNDYN_REGISTER
#endif
typedef float Floats EARNDYN_REGISTER;
typedef std::int32_t Signed EARNDYN_REGISTER;
typedef std::uint32_t Unsigned EARNDYN_REGISTER;

struct Eight {
  static constexpr int kParts = kWidth * sizeof(float) / sizeof(Floats);
  Floats parts[kParts];

  Eight() = default;
  Eight(float all) {
    for (Floats& part : parts) part = all - Floats{};
  }
  static Eight at(const void* eight_floats) {
    Eight loaded;
    for (int i = 0; i < kParts; ++i) {
      std::memcpy(&loaded.parts[i], static_cast<const char*>(eight_floats) + i * sizeof(Floats),
                  sizeof(Floats));
    }
    return loaded;
  }
  float sum() const {
    float values[kWidth], total = 0;
    std::memcpy(values, parts, sizeof values);
    for (const float value : values) total += value;
    return total;
  }
};

// Applies an operation to each register of its arguments.
template <class Operation, class... Arguments>
inline Eight each(Operation operation, const Arguments&... arguments) {
  Eight result;
  for (int i = 0; i < Eight::kParts; ++i) result.parts[i] = operation(arguments.parts[i]...);
  return result;
}

inline Eight operator+(const Eight& a, const Eight& b) {
  return each([](Floats x, Floats y) { return x + y; }, a, b);
}
inline Eight operator-(const Eight& a, const Eight& b) {
  return each([](Floats x, Floats y) { return x - y; }, a, b);
}
inline Eight operator*(const Eight& a, const Eight& b) {
  return each([](Floats x, Floats y) { return x * y; }, a, b);
}
inline Eight operator/(const Eight& a, const Eight& b) {
  return each([](Floats x, Floats y) { return x / y; }, a, b);
}
inline void operator+=(Eight& a, const Eight& b) { a = a + b; }

// Returns the lesser of each pair, with their bits compared as numbers of the type `As`.
template <class As = Floats>
inline Eight lesser(const Eight& a, const Eight& b) {
  return each(
      [](Floats x, Floats y) {
        const As first = std::bit_cast<As>(x), second = std::bit_cast<As>(y);
        return std::bit_cast<Floats>(first < second ? first : second);
      },
      a, b);
}
inline Eight greater(const Eight& a, const Eight& b) {
  return each([](Floats x, Floats y) { return x > y ? x : y; }, a, b);
}
inline Eight within(const Eight& x, float bound) { return lesser(greater(x, -bound), bound); }

// Returns `then` where `test` is positive, and `otherwise` elsewhere, including where it is NaN.
inline Eight where_positive(const Eight& test, const Eight& then, const Eight& otherwise) {
  return each([](Floats t, Floats x, Floats y) { return t > Floats{} ? x : y; }, test, then,
              otherwise);
}

// Returns a uniform number in (0, 1) from 16 of the random `bits`, starting at bit `shift`.
inline Eight uniform_from(const Eight& bits, int shift) {
  const auto in_mantissa = [shift](Floats x) {
    return std::bit_cast<Floats>(((std::bit_cast<Unsigned>(x) >> shift & 0xffffu) << 7) |
                                 0x3f800040u);
  };
  return each(in_mantissa, bits) - 1.f;
}

// Returns 2^x for x from -100 to 100, to a relative 1e-5, from its Taylor series about a whole x.
inline Eight power_of_two(const Eight& x) {
  constexpr float kShift = 12582912.f + 127;  // Adding it leaves an exponent in the lowest bits.
  const Eight shifted = x + kShift, f = (x - (shifted - kShift)) * 0.69314718f, square = f * f;
  const auto as_exponent = [](Floats y) {
    return std::bit_cast<Floats>(std::bit_cast<Unsigned>(y) << 23);
  };
  return each(as_exponent, shifted) *
         (1.f + f + square * (1 / 2.f + f * (1 / 6.f) + square * (1 / 24.f + f * (1 / 120.f))));
}

}  // namespace earndyn::nonlinear
