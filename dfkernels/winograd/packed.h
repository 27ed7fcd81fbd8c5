// Packs a layer's weights as G g Gt, in the order in which the products read them:
//
//   [point][panel][input channel][channel of the panel]
//
// That is four times the size of the weights, so it lives in scratch memory, for one call.
// In integers it is half as large, since a Pair of input channels takes the place of each float.
#pragma once

#include "call/checks.h"
#include "machine/integers.h"
#include "winograd/transforms.h"

namespace df {

// Points to the weights in PyTorch's layout. Feedback reads them transposed: with input and output
// channels swapped, and the taps mirrored.
struct Weights {
  const Geometry& geometry;
  const float* values;
  bool transposed;
  Product product;
  float magnitude = 0;  // if it is given, each weight counts as its sign times this

  bool rounded() const { return product == Product::kInt16; }
  Index ins() const { return transposed ? geometry.out_channels : geometry.in_channels; }
  Index outs() const { return transposed ? geometry.in_channels : geometry.out_channels; }
  Index ins_padded() const { return round_up(ins(), kLine); }
  Index outs_padded() const { return round_up(outs(), kLine); }

  // Writes the integer step of 16 output channels, from the length of each one's weights.
  void measure_steps(Index first, float* steps) const;
};

// Holds some output channels of the weights, packed at `data`.
struct Packed {
  const Weights& weights;
  Range channels;
  float* data;

  Index depth() const { return weights.ins_padded() >> weights.rounded(); }
  // The line to spare puts the 36 points on different cache sets.
  Index point_size() const { return depth() * channels.size() + kLine; }
  Index size() const { return kPoints * point_size(); }
  // Returns the address of the panel that starts at output channel c.
  float* panel(Index point, Index c) const {
    return data + point * point_size() + (c - channels.begin) * depth();
  }

  // Returns the most by which the transform lengthens a channel's weights at each point, padded to
  // whole lines. An integer weight stands for its channel's step times this.
  static const float* gains();

  Index pieces() const;
  void pack(Index piece, const float* steps) const;
};

}  // namespace df
