// The anchored form's goodness: the cells' energy, and its three small products with the anchors.
//
//   goodness = energy anchors' / sqrt(features) + offsets
//   pull     = slopes anchors, over each cell's share of the pixels
//   the anchors' gradient = slopes' energy / sqrt(features)
#pragma once

#include "call/call.h"
#include "machine/vector.h"

namespace df {

// The lines, or the columns, of cell `cell` of `cells` along a side.
inline Range cell_extent(Index cell, Index cells, Index side) {
  return {ceil_div(cell * side, cells), ceil_div((cell + 1) * side, cells)};
}

// The end of the forward kernel.
class AnchorScores {
 public:
  static constexpr Index kImages = 4;  // that share one reading of the anchors

  AnchorScores(const Forward& op, Call& call);
  void sum_energy(Index image, int thread) const;
  // The goodness of up to kImages images and, in training, their loss and pull.
  void score(Range images, int thread) const;

 private:
  void find_goodness(Range images) const;
  void find_pull(Range images, float* flat) const;

  const Forward& op_;
  const PerThread<float> scratch_;
};

// The end of the update kernel: the gradients of the anchors and offsets, into Adam.
void update_anchors(const Update& op, const Call& call);

}  // namespace df
