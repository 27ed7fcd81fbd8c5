// Holds the types that every operand is made of. Each is made of 8-byte words.
#pragma once

#include <cstdint>

namespace df {

// This is what int64_t is on macOS, so code that mixes it with long fails to build everywhere.
using Index = long long;

enum class Type : Index { kNone, kFloat32, kFloat64, kUint8, kInt32, kInt64 };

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

constexpr Index kLine = 16;  // floats in a cache line; channels are padded to whole lines

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

}  // namespace df
