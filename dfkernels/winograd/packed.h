// A layer's weights in the form that the products read: G g Gt, in the order of their use,
//
//   [point][panel][input channel][channel of the panel]
//
// That is four times the size of the weights, so it lives in scratch memory, for one call.
#pragma once

#include "call/call.h"
#include "winograd/transforms.h"

namespace df {

class PackedWeights {
 public:
  // The transposed form, for feedback, swaps input and output channels and mirrors the taps.
  PackedWeights(const LayerShape& shape, const float* weight, bool transposed, Call& call);

  // Call it once the scratch memory exists.
  void pack() const;

  Index in_channels() const { return from_.padded; }
  Index out_channels() const { return to_.padded; }
  // Where the panel that starts at output channel c does.
  float* panel(Index point, Index c) const {
    return packed_ + point * point_size_ + c * from_.padded;
  }
  const float* end() const { return panel(kPoints, 0); }

 private:
  struct Side {
    Index real, padded;
  };

  void pack_block(Range in, Index first_out) const;

  const Call& call_;
  const float* const weight_;
  const bool transposed_;
  const Side from_, to_;
  const Index point_size_;
  float* const packed_;
};

}  // namespace df
