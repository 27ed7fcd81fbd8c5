// Holds the two matrix products of a direct convolution, in float32 or in 16-bit integers.
//
//   Gemm         (pixels, depth) x (depth, columns), for the forward pass and the dgrad
//   Correlation  (pixels, lines)' x (pixels, columns), for the wgrad
//
// The operands' users fill them a few pixels at a time, so that neither is ever whole in memory.
#pragma once

#include <algorithm>

#include "call/call.h"
#include "machine/integers.h"

namespace df {

class Gemm {
 public:
  static constexpr Index kMostPixels = 96, kColumns = 128;  // in one multiply()

  // The right operand has some sections, of `columns` each. All sizes are whole lines.
  Gemm(Call& call, Index depth, Index columns, Index sections = 1);

  // Returns how many pixels a task should take at once. That is a multiple of a pool's four.
  Index pixels() const { return pixels_; }

  // Packs the right operand. fill(section, columns, to, thread) writes those as to[k][kPanel].
  template <class Fill>
  void pack(const Fill& fill) const {
    call_.parallel_for(sections_ * panels_, [&](Index panel, int thread) {
      const Index first = panel % panels_ * kPanel;
      float* values = int16_ ? unrounded_[thread] : packed_ + panel * panel_size_;
      fill(panel / panels_, Range{first, std::min(first + kPanel, columns_)}, values, thread);
      if (int16_) round_panel(panel, values);
    });
  }

  // Returns room for some pixels of the left operand, which lie stride() apart. take() follows.
  float* room(Index pixel, int thread) const { return left_[thread] + !int16_ * pixel * stride_; }
  Index stride() const { return stride_; }
  void take(Index pixel, int thread) const {
    if (int16_) round_pixel(pixel, thread);
  }

  // Returns the products as [pixel][kColumns]. The columns start at a multiple of kPanel.
  const float* multiply(Index pixels, Index section, Range columns, int thread) const;

 private:
  void round_panel(Index panel, const float* values) const;
  void round_pixel(Index pixel, int thread) const;

  const Call& call_;
  const bool int16_;
  const Index depth_, columns_, sections_, panels_, panel_size_, stride_, pair_stride_, pixels_;
  float *const packed_, *const column_steps_;
  const PerThread<float> unrounded_, left_, pixel_steps_, products_;
  const PerThread<Pair> pairs_;
};

class Correlation {
 public:
  // The left operand's pixels lie `stride` apart. All sizes are whole lines.
  Correlation(Call& call, Index stride, Index most_columns);

  Index pixels() const { return pixels_; }  // the most in one add()
  float* left(Index pixel, int thread) const { return left_[thread] + pixel * stride_; }
  float* right(Index pixel, Index columns, int thread) const {
    return right_[thread] + pixel * columns;
  }

  // Adds the product to sums[line][column], or writes it there unless it is to `resume`.
  void add(Index pixels, Index lines, Index columns, bool resume, float* sums, int thread) const;

 private:
  const bool int16_;
  const Index stride_, pixels_;
  const PerThread<float> left_, right_, steps_;
  const PerThread<Pair> packed_left_, packed_right_;
};

}  // namespace df
