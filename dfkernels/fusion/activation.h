// Holds the activation functions, their derivatives, and the part of the epilogue that pools,
// activates and sums squares in registers.
#pragma once

#include "machine/vector.h"

namespace df {

// Applies ReLU if `relu` is set. It keeps a NaN, so that the NaN reaches the loss and stops the
// run.
class Relu {
 public:
  explicit Relu(bool relu) : floor_(broadcast(relu ? 0 : -__builtin_inff())) {}

  DF_INLINE Vec operator()(Vec z) const { return floor_ > z ? floor_ : z; }
  // Returns the gradient at the input, from the gradient at the output `h`.
  DF_INLINE Vec backward(Vec grad_h, Vec h) const { return h <= floor_ ? Vec{} : grad_h; }

 private:
  const Vec floor_;
};

// These follow a batch norm of a user's model. Each `backward` takes the activation's input.
struct Relu6 {
  DF_INLINE Vec operator()(Vec z) const {
    const Vec h = floor_ > z ? floor_ : z;
    return ceiling_ < h ? ceiling_ : h;
  }
  DF_INLINE Vec backward(Vec grad, Vec z) const { return z <= 0 ? Vec{} : z >= 6 ? Vec{} : grad; }

  const Vec floor_{}, ceiling_ = broadcast(6);
};

struct Hardswish {
  DF_INLINE Vec operator()(Vec z) const { return z * Relu6{}(z + 3) * (1 / 6.0f); }
  DF_INLINE Vec backward(Vec grad, Vec z) const {
    return z <= -3 ? Vec{} : z < 3 ? grad * (z * (1 / 3.0f) + 0.5f) : grad;
  }
};

struct Silu {
  DF_INLINE Vec operator()(Vec z) const { return z / (1 + exp(-z)); }
  DF_INLINE Vec backward(Vec grad, Vec z) const {
    const Vec sigmoid = 1 / (1 + exp(-z));
    return grad * sigmoid * (1 + z * (1 - sigmoid));
  }
};

// Calls body(the function), so that no loop has to choose it.
template <class Body>
DF_INLINE void with_activation(Activation kind, const Body& body) {
  switch (kind) {
    case Activation::kRelu6:
      return body(Relu6{});
    case Activation::kSilu:
      return body(Silu{});
    case Activation::kHardswish:
      return body(Hardswish{});
    default:
      return body(Relu(kind == Activation::kRelu));
  }
}

// Offsets are into h. There are no pool indices in prediction, which has no use for them.
class OutputWriter {
 public:
  explicit OutputWriter(const Forward& op)
      : h_(op.h.data),
        pool_indices_(op.epilogue.pool_indices.or_null()),
        activation_(op.epilogue.relu) {}

  // Neighbouring writes may name different sums, so that they do not wait for each other.
  DF_INLINE void write(Index offset, Vec z, int sum = 0) {
    const Vec h = activation_(z);
    store(h_ + offset, h);
    squares_[sum % 2] += h * h;
  }

  // A tie goes to the first in reading order, as in PyTorch.
  DF_INLINE void write_pooled(Index offset, Vec z00, Vec z01, Vec z10, Vec z11, Vec bias,
                              Vec gain = broadcast(1)) {
    const Vec upper = z01 > z00 ? z01 : z00, lower = z11 > z10 ? z11 : z10;
    write(offset, (lower > upper ? lower : upper) * gain + bias);
    if (!pool_indices_) return;
    const Ints zero{};
    const Ints in_upper = z01 > z00 ? zero + 1 : zero, in_lower = z11 > z10 ? zero + 3 : zero + 2;
    store_bytes(pool_indices_ + offset, lower > upper ? in_lower : in_upper);
  }

  // Writes some channels of a pixel. A pool's other inputs lie `beside` and `below` the first, and
  // either distance is 0 if it has none there.
  DF_INLINE void write_pixel(Index offset, Range channels, const float* z, Index beside,
                             Index below, const float* bias) {
    for (Index c = channels.begin; c < channels.end; c += kLanes, z += kLanes) {
      if (beside) {
        write_pooled(offset + c, load(z), load(z + beside), load(z + below),
                     load(z + below + beside), load(bias + c));
      } else {
        write(offset + c, load(z) + load(bias + c));
      }
    }
  }

  // Returns the sum of h squared since the last call.
  DF_INLINE float take_squares() {
    const float sum = sum_lanes(squares_[0] + squares_[1]);
    squares_[0] = squares_[1] = Vec{};
    return sum;
  }

 private:
  float* const h_;
  std::uint8_t* const pool_indices_;
  const Relu activation_;
  Vec squares_[2] = {};
};

}  // namespace df
