// Holds what the generated passes are written in: tensors in the arena, and the calls on them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#include "fusion/normalise.h"

namespace df {

// Is a stretch of the exported file's header.
struct Text {
  std::uint32_t from, to;
};

// Says where a tensor of the file lies in memory, and what it may hold.
struct Entry {
  enum Kind { kFloats, kSquares, kHalves, kCounts, kWhole, kKeptLabels, kRecentLabels } kind;
  enum Role {
    kFrozen,    // it stays in flash
    kNetwork,   // every file has it
    kWeights,   // a file of the weights alone has it, unless that is of format 4
    kTraining,  // without it, its values are zeros, or those of the entry `like`
    kFeedback,  // without it, its values are the exported ones
  } role;
  Text listing;  // its name, type and shape
  int like;
  std::uint32_t in_arena, item, sizes[4], strides[4];  // all but the sizes are in bytes
  const void* start;                                   // as in the file; null for zeros

  std::uint32_t count() const { return sizes[0] * sizes[1] * sizes[2] * sizes[3]; }

  // Calls body(its place in the arena, its place within the file's tensor) for each element.
  template <class Body>
  void each(const Body& body) const {
    for (std::uint32_t i = 0; i < count(); ++i) {
      std::uint32_t place = in_arena, rest = i;
      for (int axis = 4; rest && axis--; rest /= sizes[axis])
        place += rest % sizes[axis] * strides[axis];
      body(place, i * item);
    }
  }
};

// Holds the places in the arena of a block that decodes: its average first, and then what learns.
struct Block {
  std::uint32_t size, anchors[2], offsets[2];
};

struct Machine {
  unsigned char* const arena;
  Context context;
  float rate = 0;  // of the running statistics, or of the average
  bool refused = false;

  template <class T>
  T* place(Index offset) const {
    return reinterpret_cast<T*>(arena + offset);
  }

  template <class T>
  Span<T> at(Index offset, Index count) const {
    return {place<T>(offset), count, kTypeOf<T>};
  }

  // The kernels never write to a frozen tensor.
  template <class T>
  static Span<T> frozen(const float* values, Index count) {
    return {const_cast<float*>(values), count, Type::kFloat32};
  }

  template <class Op>
  void run(Index (*kernel)(const Op*, Index, Context*), const Op& op) {
    refused = refused || kernel(&op, sizeof op, &context) != 0;
  }

  // Fills the table that a layer normalises by. The statistics first move towards any measured.
  void normalise(Span<float> measured, Span<float> table, Span<float> mean, Span<float> variance) {
    const Index stride = table.count / 3;
    for (Index c = 0; c < mean.count; ++c) {
      if (measured) {
        const float gap = measured[c] - mean[c];
        mean[c] += rate * gap;
        variance[c] += rate * (measured[2 * stride + c] + (1 - rate) * gap * gap - variance[c]);
      }
      table[c] = mean[c], table[stride + c] = 1 / std::sqrt(variance[c] + float(kEpsilon));
    }
  }

  static void keep(Span<float> energy, Span<float> features) {
    const float scale = 1 / std::sqrt(float(features.count));
    for (Index i = 0; i < features.count; ++i) features[i] = scale * energy[i];
  }

  void average(Span<float> average, Span<float> fast) const {
    for (Index i = 0; i < average.count; ++i) average[i] += rate * (fast[i] - average[i]);
  }

  static void clear(Span<float> sums) { std::fill_n(sums.data, sums.count, 0.0f); }
};

}  // namespace df
