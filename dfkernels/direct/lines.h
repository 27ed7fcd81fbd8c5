// Convolves along lines by Winograd's method, for filters of 3, 5 or 7 taps on one axis.
//
// A tile is 8 pixels of the input and 9 - taps of the output. The filter and the tile are taken as
// polynomials and multiplied at 8 points, so five taps need 2 products a pixel in place of 5. Each
// point is one plain matrix product over the channels.
#pragma once

#include "direct/gemm.h"
#include "direct/patches.h"
#include "fusion/grad_output.h"

namespace df {

constexpr Index kLinePoints = 8;

// Tells whether a call takes this method. With few pixels, the filter's transform would not pay.
inline bool goes_by_lines(const Geometry& geometry, Index rows) {
  const Index taps = geometry.taps(), width = geometry.used_width();
  return !kSmall && !geometry.planar && !geometry.depthwise && !geometry.pool_down() &&
         geometry.kernel_height == 1 && geometry.stride_height * geometry.stride_width == 1 &&
         !geometry.padding_height && (taps == 3 || taps == 5 || taps == 7) &&
         std::min(width, geometry.width) >= kLinePoints && rows * geometry.height * width >= 256;
}

// Cuts lines of `width` results into tiles.
struct LineTiles {
  Index taps, width;

  Index size() const { return kLinePoints + 1 - taps; }
  Index per_line() const { return ceil_div(width, size()); }
};

// Is what the forward pass and the dgrad share.
class LineConvolution {
 protected:
  LineConvolution(Call& call, LineTiles tiles, Index depth, Index columns);

  // weight(k, tap, column) gives the filter.
  template <class Weight>
  void pack(const Weight& weight) const;
  // load(line, pixels, to) writes pixels of the padded input, and write(line, pixels, from) takes
  // the results of one tile.
  template <class Load, class Write>
  void convolve(Index lines, const Load& load, const Write& write) const;

 private:
  const Call& call_;
  const LineTiles tiles_;
  const Index depth_, columns_;
  const Gemm gemm_;
  float* const filter_;  // [k][tap][column]
  const PerThread<float> input_, products_, results_;
};

class LineForward : LineConvolution {
 public:
  LineForward(const Forward& op, Call& call);

  Index parts_per_row() const { return op_.geometry.out_pixels(); }
  void run(const float* bias, float* squares) const;

 private:
  const Forward& op_;
};

class LineFeedback : LineConvolution {
 public:
  LineFeedback(const Feedback& op, Call& call);
  void run(const GradOutputLoader& grad_output) const;

 private:
  const Feedback& op_;
};

}  // namespace df
