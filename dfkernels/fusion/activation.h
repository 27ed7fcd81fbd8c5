// This is the convolution's epilogue. It pools, applies ReLU and sums squares, all in registers.
#pragma once

#include "machine/vector.h"

namespace df {

class Activation {
 public:
  // Offsets are into h. `pool_indices` may be null, since prediction has no use for them.
  Activation(float* h, std::uint8_t* pool_indices) : h_(h), pool_indices_(pool_indices) {}

  DF_INLINE void write(Index offset, Vec z) {
    const Vec h = relu(z);
    store(h_ + offset, h);
    squares_ += h * h;
  }

  // A tie goes to the first in reading order, as in PyTorch.
  DF_INLINE void write_pooled(Index offset, Vec z00, Vec z01, Vec z10, Vec z11, Vec bias) {
    const Vec upper = z01 > z00 ? z01 : z00, lower = z11 > z10 ? z11 : z10;
    write(offset, (lower > upper ? lower : upper) + bias);
    if (!pool_indices_) return;
    const Ints zero{};
    const Ints in_upper = z01 > z00 ? zero + 1 : zero, in_lower = z11 > z10 ? zero + 3 : zero + 2;
    store_bytes(pool_indices_ + offset, lower > upper ? in_lower : in_upper);
  }

  // Returns the sum of h squared since the last call.
  DF_INLINE float take_squares() {
    const float sum = sum_lanes(squares_);
    squares_ = Vec{};
    return sum;
  }

 private:
  float* const h_;
  std::uint8_t* const pool_indices_;
  Vec squares_{};
};

}  // namespace df
