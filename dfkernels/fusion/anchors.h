// Computes the cells' energy, and its three small products with the anchors.
//
//   goodness     = energy anchors' / sqrt(features) + offsets
//   grad_energy  = grad_goodness anchors, divided by each cell's share of the pixels
//   grad_anchors = grad_goodness' energy / sqrt(features)
#pragma once

#include "call/call.h"
#include "machine/vector.h"

namespace df {

// Returns the lines, or the columns, of cell `cell` of `cells` along a side.
inline Range cell_extent(Index cell, Index cells, Index side) {
  return {ceil_div(cell * side, cells), ceil_div((cell + 1) * side, cells)};
}

// Scores images at the end of the forward kernel.
class AnchorScores {
 public:
  static constexpr Index kImages = 4;  // that share one reading of the anchors

  AnchorScores(const Forward& op, Call& call);
  void sum_energy(Index image, int thread) const;
  // Computes the goodness of up to kImages images and, in training, their loss and grad_energy.
  void score(Range images, int thread) const;

 private:
  void find_goodness(Range images) const;
  void find_grad_energy(Range images, float* flat) const;

  const Forward& op_;
  const Cells cells_;
  const PerThread<float> scratch_;
};

// Computes the gradients of the anchors and offsets, and steps Adam.
void update_anchors(const Update& op, const Call& call);

}  // namespace df
