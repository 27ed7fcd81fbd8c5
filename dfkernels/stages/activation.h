// What follows a convolution while its result is still in registers: pool, ReLU, and the squares.
#pragma once

#include "machine/vector.h"

namespace df {

class Activation {
 public:
  // Offsets are into h. `choice` may be null: prediction has no use for it.
  Activation(float* h, std::uint8_t* choice) : h_(h), choice_(choice) {}

  DF_INLINE void write(Index offset, Vec z) {
    const Vec h = relu(z);
    store(h_ + offset, h);
    squares_ += h * h;
  }

  // A tie goes to the first in reading order, as in PyTorch.
  DF_INLINE void write_pooled(Index offset, Vec z00, Vec z01, Vec z10, Vec z11, Vec bias) {
    const Vec upper = z01 > z00 ? z01 : z00, lower = z11 > z10 ? z11 : z10;
    write(offset, (lower > upper ? lower : upper) + bias);
    if (!choice_) return;
    const Ints zero{};
    const Ints in_upper = z01 > z00 ? zero + 1 : zero, in_lower = z11 > z10 ? zero + 3 : zero + 2;
    store_bytes(choice_ + offset, lower > upper ? in_lower : in_upper);
  }

  // The sum of h squared since the last call.
  DF_INLINE float take_squares() {
    const float sum = sum_lanes(squares_);
    squares_ = Vec{};
    return sum;
  }

 private:
  float* const h_;
  std::uint8_t* const choice_;
  Vec squares_{};
};

}  // namespace df
