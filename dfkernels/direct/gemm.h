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

// Lets the products, which leave the memory bus idle, fetch what the next task will touch.
class Prefetcher {
 public:
  // Adds some channels of the part of a tensor that `some` of its `all` pixels would have.
  void add(const float* tensor, Index floats, Index stride, Range channels, Range some, Index all);
  // Says how many register blocks will share the work.
  void spread_over(Index blocks) { share_ = ceil_div(lines_, std::max<Index>(blocks, 1)); }

  DF_INLINE void fetch_some() {
    if constexpr (kSmall) return;
    for (Index i = std::min(share_, lines_); i--; --lines_) {
      Part& part = parts_[count_ - 1];
      __builtin_prefetch(part.pixel + part.c, 0, 2);
      if ((part.c += kLine) < part.channels) continue;
      --part.pixels ? void((part.c = 0, part.pixel += part.stride)) : void(--count_);
    }
  }

 private:
  struct Part {
    const float* pixel;
    Index c, channels, stride, pixels;
  } parts_[2];
  Index count_ = 0, lines_ = 0, share_ = 0;
};

class Gemm {
 public:
  static constexpr Index kMostPixels = kSmall ? 12 : 96,
                         kColumns = kSmall ? 32 : 128;  // in one multiply()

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
      if (kHasIntegers && int16_) round_panel(panel, values);
    });
  }

  // Fills the left operand. load(some, to, stride) writes some of its pixels, in whole fours.
  template <class Load>
  void fill(Index pixels, int thread, const Load& load) const {
    for (Index first = 0; first < pixels; first += staged_) {
      const Range some{first, std::min(first + staged_, pixels)};
      load(some, left_[thread], stride_);
      if (kHasIntegers && int16_) round_pixels(some, thread);
    }
  }

  // Returns how many register blocks it takes to multiply so much.
  static Index blocks(Index pixels, Index columns) {
    return ceil_div(pixels, kBlockLines) * ceil_div(columns, kPanel);
  }

  // Writes the products as to[pixel][to_stride]. The columns start at a multiple of kPanel.
  void multiply(Index pixels, Index section, Range columns, float* to, Index to_stride,
                Prefetcher& prefetcher, int thread) const;
  float* room(int thread) const { return products_[thread]; }  // for [pixel][kColumns]

 private:
  void round_panel(Index panel, const float* values) const;
  void round_pixels(Range pixels, int thread) const;

  const Call& call_;
  const bool int16_;
  const Index depth_, columns_, sections_, panels_, panel_size_, stride_, pair_stride_, pixels_,
      staged_;
  float *const packed_, *const column_steps_;
  const PerThread<float> unrounded_, left_, pixel_steps_, products_;
  const PerThread<Pair> pairs_;
};

class Correlation {
 public:
  // The left operand's pixels lie `stride` apart. All sizes are whole lines.
  Correlation(Call& call, Index stride, Index most_columns);

  Index pixels() const { return pixels_; }  // the most in one add()
  Index stride() const { return stride_; }
  // Returns room for an operand. First comes the right one, as [pixel][columns], and take_right().
  float* room(int thread) const { return room_[thread]; }
  void take_right(Index pixels, Index columns, int thread) const;

  // Takes the left operand from the room. It adds the product to sums[line][column], or writes it
  // there unless it is to `resume`.
  void add(Index pixels, Index lines, Index columns, bool resume, float* sums,
           Prefetcher& prefetcher, int thread) const;

 private:
  const bool int16_;
  const Index stride_, pixels_, panel_size_;
  const PerThread<float> room_, steps_, right_;
  const PerThread<Pair> left_pairs_;
};

}  // namespace df
