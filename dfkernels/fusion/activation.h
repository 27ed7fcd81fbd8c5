// Holds the activation function, its derivative, and the part of the epilogue that pools,
// activates and sums squares in registers.
#pragma once

#include "machine/vector.h"

namespace df {

// Applies ReLU if `relu` is set. It keeps a NaN, so that the NaN reaches the loss and stops the
// run.
class Activation {
 public:
  explicit Activation(bool relu) : floor_(broadcast(relu ? 0 : -__builtin_inff())) {}

  DF_INLINE Vec operator()(Vec z) const { return floor_ > z ? floor_ : z; }
  // Returns the gradient at the input, from the gradient at the output `h`.
  DF_INLINE Vec backward(Vec grad_h, Vec h) const { return h <= floor_ ? Vec{} : grad_h; }

 private:
  const Vec floor_;
};

// Offsets are into h. There are no pool indices in prediction, which has no use for them.
class OutputWriter {
 public:
  explicit OutputWriter(const Forward& op)
      : h_(op.h.data),
        pool_indices_(op.epilogue.pool_indices.or_null()),
        activation_(op.epilogue.relu) {}

  DF_INLINE void write(Index offset, Vec z) {
    const Vec h = activation_(z);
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
  const Activation activation_;
  Vec squares_{};
};

}  // namespace df
