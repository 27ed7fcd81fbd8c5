// Holds the types that every operand is made of. Each is made of 8-byte words.
#pragma once

#include <cstdint>
#include <type_traits>

#if __has_include("standalone.h")  // an exported learner brings it
#include "standalone.h"
#endif
#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "-ffast-math, -Ofast and -ffinite-math-only would remove the checks for NaN"
#endif
// An exported learner's memory is laid out beforehand, and has no room for wider vectors.
#if defined(__AVX2__) && defined(__FMA__) && !defined(DF_SMALL)
#define DF_AVX2
#if defined(__AVX512F__) && !defined(DF_STANDALONE)
#define DF_AVX512
#endif
#endif

namespace df {

// This is what int64_t is on macOS, so code that mixes it with long fails to build everywhere.
using Index = long long;

enum class Type : Index { kNone, kFloat32, kFloat64, kUint8, kInt32, kInt64 };

template <class T, class Value = std::remove_const_t<T>>
constexpr Type kTypeOf = std::is_same_v<Value, float>          ? Type::kFloat32
                         : std::is_same_v<Value, double>       ? Type::kFloat64
                         : std::is_same_v<Value, std::uint8_t> ? Type::kUint8
                         : std::is_same_v<Value, std::int32_t> ? Type::kInt32
                                                               : Type::kInt64;

// Points to a contiguous tensor, or Python's None.
template <class T>
struct Span {
  T* data;
  Index count;
  Type type;

  explicit operator bool() const { return type != Type::kNone; }
  T& operator[](Index i) const { return data[i]; }
  T* or_null() const { return *this ? data : nullptr; }
};

// Holds a struct, or Python's None.
template <class T>
struct Maybe : T {
  Index present;

  explicit operator bool() const { return present; }
};

// An exported learner is built with DF_STANDALONE: it has one thread, float32, and no messages.
#if defined(DF_STANDALONE)
constexpr bool kStandalone = true;
#else
constexpr bool kStandalone = false;
#endif

// DF_SMALL is for a microcontroller. Every convolution is direct, and every block is small.
#if defined(DF_SMALL)
constexpr bool kSmall = true;
#else
constexpr bool kSmall = false;
#endif

// Channels are padded to whole lines of floats. Where there is a cache, those are its lines.
constexpr Index kLine = kSmall ? 4 : 16;

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

}  // namespace df
