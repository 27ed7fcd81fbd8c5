// Forms the gradient at a convolution's output as it is loaded. No tensor ever holds it.
//
//   unpool([h > 0] (grad_energy h + inverse_std (grad_inputs - (S1 + S2 normalised h) / n)))
//
// grad_energy has one value for a row, or one for each cell and channel. The last
// term is the gradient through batch norm's statistics, and reaches only the n values that
// they were taken over. S1 is the sum of grad_inputs, and S2 that of grad_inputs * normalised h.
#pragma once

#include "call/checks.h"
#include "fusion/normalise.h"

namespace df {

class GradOutputLoader {
 public:
  GradOutputLoader(const GradOutput& grad_output, const Geometry& geometry,
                   const MicroBatch& micro_batch, Call& call);

  // Fills its tables. Call it once the scratch memory exists.
  void start() const;

  // Returns the row in an image's live slot, or -1 where an earlier slot has that row already.
  Index live_row(Index image, Index slot) const;

  // Writes grad_output for a window of pixels, as window[y][x][channel], with zeros outside the
  // map. With `unpool` the window is on the convolution's grid, and without it on the grid of h.
  void load(Index image, Index row, Range lines, Range columns, Range channels, bool unpool,
            float* window, Index pixel_stride = 0) const;

  // Does that for a piece of one line of the convolution's grid, which must lie within the part
  // that is used. Pixels lie `to_stride` apart. A gradient that needs no forming is only copied.
  void load_pixels(Index image, Index row, Index y, Range columns, Range channels, float* to,
                   Index to_stride) const;

  // Returns the lines of h and of the first grad_input under `tiles`, if each image has one row.
  std::array<PrefetchRange, 2> under(const Tiles& grid, Range tiles) const;

 private:
  struct Terms;
  template <bool Unpool, bool Received, bool ByCell>
  void fill(const Terms& terms, Range lines, Range columns, Range channels, float* window) const;

  const GradOutput& grad_output_;
  const Geometry& geometry_;
  const MicroBatch& micro_batch_;
  float* through_statistics_;  // (groups + 1, 2, channels): S1 / n and S2 / n; last, zeros
  Index* cell_offsets_;        // into an image's grad_energy: of each line, then of each column
};

}  // namespace df
