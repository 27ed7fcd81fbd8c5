// Forms the gradient at a convolution's output as it is loaded. No tensor ever holds it.
//
//   unpool([h > 0] (grad_energy h + inverse_std (grad_inputs - (S1 + S2 normalised h) / n)))
//
// grad_energy has one value for a row, or one for each cell and channel. The last
// term is the gradient through batch norm's statistics, and reaches only the n values that
// they were taken over. S1 is the sum of grad_inputs, and S2 that of grad_inputs * normalised h.
#pragma once

#include "call/checks.h"
#include "fusion/activation.h"
#include "fusion/normalise.h"

namespace df {

// Points to one row's part of each term of grad_output.
struct GradOutputRow {
  const float* h;
  const std::uint8_t* pool_indices;
  bool relu;
  float grad_energy;
  const float* cell_grads;
  const Index *cell_of_line, *cell_of_column;  // offsets into cell_grads
  const float *statistics,
      *through_statistics;  // the second is null if no layer above sent anything
  Index channels, grad_input_count;
  const float* grad_inputs[kMostUpperLosses];

  // Forms a vector of channels from c on, before any unpooling.
  template <bool Received, bool ByCell>
  class Former {
   public:
    DF_INLINE Former(const GradOutputRow& row, Index c) : row_(row), c_(c), activation_(row.relu) {
      if (!Received || !row.statistics) return;
      const Statistics statistics(row.statistics, 0, row.channels);
      mean_ = load(statistics.mean + c), inverse_std_ = load(statistics.inverse_std + c);
      offset_ = load(row.through_statistics + c);
      slope_ = load(row.through_statistics + row.channels + c);
    }

    // Takes the pixel (y, x) of h, whose channel c lies at `source`.
    DF_INLINE Vec operator()(Index y, Index x, Index source) const {
      const Vec h = load(row_.h + source);
      const Vec grad_energy =
          ByCell ? load(row_.cell_grads + row_.cell_of_line[y] + row_.cell_of_column[x] + c_)
                 : broadcast(row_.grad_energy);
      if constexpr (!Received) return grad_energy * h;
      Vec sum = offset_ + slope_ * (h - mean_);
      if (row_.grad_input_count) sum += inverse_std_ * load(row_.grad_inputs[0] + source);
      for (Index m = 1; m < row_.grad_input_count; ++m)
        sum += inverse_std_ * load(row_.grad_inputs[m] + source);
      return activation_.backward(sum + grad_energy * h, h);
    }

   private:
    const GradOutputRow& row_;
    const Index c_;
    const Relu activation_;
    Vec mean_{}, inverse_std_ = broadcast(1), offset_{}, slope_{};
  };

  // Calls body(unpool, received, by cell) with compile-time constants.
  template <class Body>
  DF_INLINE void with_kind(bool unpool, const Body& body) const {
    with_flag(unpool, [&](auto pooled) DF_LAMBDA {
      with_flag(through_statistics, [&](auto received) DF_LAMBDA {
        with_flag(cell_grads, [&](auto by_cell) DF_LAMBDA { body(pooled, received, by_cell); });
      });
    });
  }
};

class GradOutputLoader {
 public:
  GradOutputLoader(const GradOutput& grad_output, const Geometry& geometry,
                   const MicroBatch& micro_batch, Call& call);

  // Fills its tables. Call it once the scratch memory exists.
  void start() const;

  // Returns the row in an image's live slot, or -1 where an earlier slot has that row already.
  Index live_row(Index image, Index slot) const;

  // Returns what forms the gradient of one row of an image.
  GradOutputRow terms_of(Index image, Index row) const;

  // Writes grad_output for a window of pixels, as window[y][x][channel]. With `unpool` the window
  // is on the convolution's grid, and without it on the grid of h. It must lie within the part that
  // is used.
  void load(Index image, Index row, Range lines, Range columns, Range channels, bool unpool,
            float* window, Index pixel_stride = 0) const;

  // Does that for a piece of one line of the convolution's grid. Pixels lie `to_stride` apart. A
  // gradient that needs no forming is only copied.
  void load_pixels(Index image, Index row, Index y, Range columns, Range channels, float* to,
                   Index to_stride) const;

  // Returns the lines of h and of the first grad_input under `tiles`, if each image has one row.
  std::array<PrefetchRange, 2> under(const Tiles& grid, Range tiles) const;

 private:
  const GradOutput& grad_output_;
  const Geometry& geometry_;
  const MicroBatch& micro_batch_;
  // The term through the statistics is offset + slope * (h - mean). These two are given for each
  // group and channel, and then as zeros for the rows that the term does not reach.
  float* through_statistics_;
  Index* cell_offsets_;  // into an image's grad_energy: of each line, then of each column
};

}  // namespace df
