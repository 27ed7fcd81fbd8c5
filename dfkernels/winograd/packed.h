// A layer's weights in the form that the products read: G g Gt, in the order of their use,
//
//   [point][panel][input channel][channel of the panel]
//
// That is four times the size of the weights, so it lives in scratch memory, for one call.
#pragma once

#include "machine/registers.h"
#include "winograd/transforms.h"

namespace df {

// The weights in PyTorch's layout. Feedback reads them transposed: with input and output channels
// swapped, and the taps mirrored.
struct Weights {
  const LayerShape& shape;
  const float* values;
  bool transposed;
  float magnitude = 0;  // if it is given, each weight counts as its sign times this

  Index ins() const { return transposed ? shape.out_channels : shape.in_channels; }
  Index outs() const { return transposed ? shape.in_channels : shape.out_channels; }
  Index ins_padded() const { return round_up(ins(), kLine); }
  Index outs_padded() const { return round_up(outs(), kLine); }
};

// Some of their output channels, packed at `data`.
struct Packed {
  const Weights& weights;
  Range channels;
  float* data;

  // The line to spare puts the 36 points on different cache sets.
  Index point_size() const { return weights.ins_padded() * channels.size() + kLine; }
  Index size() const { return kPoints * point_size(); }
  // Where the panel that starts at output channel c does.
  float* panel(Index point, Index c) const {
    return data + point * point_size() + (c - channels.begin) * weights.ins_padded();
  }

  Index pieces() const;
  void pack(Index piece) const;
};

}  // namespace df
