// Implements the Winograd convolution that the forward and feedback kernels share. They supply the
// two transforms, into which they fuse their own work; between them lie 36 matrix products.
//
// A task is a block of tiles whose spectra stay in the L2 cache from one transform to the other.
#pragma once

#include <array>

#include "call/call.h"
#include "winograd/packed.h"
#include "winograd/tile_order.h"

namespace df {

// Tasks divide output channels in multiples of this, so sums over it do not depend on the threads.
constexpr Index kSlice = 64;

// Names memory that the transforms will soon touch. The products, which leave the memory bus idle,
// fetch it as they go.
struct PrefetchRange {
  const float *begin = nullptr, *end = nullptr;
};
using Prefetches = std::array<PrefetchRange, 3>;

// Hands out the next `size` floats to prefetch, or null when they are used up.
DF_INLINE const float* take(PrefetchRange& range, Index size) {
  return range.end - range.begin < size ? nullptr : (range.begin += size) - size;
}

// Returns the first range that has `size` floats left, or else the last.
DF_INLINE PrefetchRange& first_with(Prefetches& ranges, Index size) {
  PrefetchRange* range = ranges.data();
  while (range != &ranges.back() && range->end - range->begin < size) ++range;
  return *range;
}

// Returns the lines of a (rows, height, width, channels) tensor under `tiles`, each `side` pixels
// high.
PrefetchRange lines_under(const float* tensor, const Tiles& grid, Range tiles, Index side,
                          Index height, Index line_size);

class Convolution {
 public:
  Convolution(Call& call, const Weights& weights, const Tiles& grid, Index rows);

  // load(tile, spectrum) transforms all of a tile's input channels.
  // save(tile, spectrum, channels) takes the products, which start at channels.begin.
  // upcoming(these tiles, the next tiles) names what to prefetch.
  template <class Load, class Save, class Ahead>
  void run(const Load& load, const Save& save, const Ahead& upcoming) const {
    start();
    call_.parallel_for(blocks_ * slices_, [&](Index task, int thread) {
      const Index block = task % blocks_, first_channel = task / blocks_ * slice_size_;
      const Range tiles = tiles_of(block);
      const Range channels{first_channel, std::min(first_channel + slice_size_, out_channels_)};
      float* spectra = spectra_[thread];
      const TileOrder order(grid_, tiles);
      for (Index tile = tiles.begin; tile < tiles.end; ++tile) {
        load(tile, spectra + order.place(tile) * stride_ + kLine);
      }
      const Packed weights = packed(channels, thread);
      const Prefetches prefetches = upcoming(tiles, tiles_of((block + 1) % blocks_));
      weights_.int16 ? multiply_int16(spectra, order, channels, weights, prefetches, pairs_[thread])
                     : multiply(spectra, order, channels, weights, prefetches);
      for (Index tile = tiles.begin; tile < tiles.end; ++tile) {
        save(tile, spectra + order.place(tile) * stride_, channels);
      }
    });
  }

 private:
  void start() const;
  Packed packed(Range channels, int thread) const;
  Range tiles_of(Index block) const;
  void multiply(float* spectra, const TileOrder& order, Range channels, const Packed& packed,
                Prefetches prefetches) const;
  void multiply_int16(float* spectra, const TileOrder& order, Range channels, const Packed& packed,
                      Prefetches prefetches, Pair* pairs) const;

  const Call& call_;
  const Weights weights_;
  const Tiles grid_;
  Index tiles_, unit_, in_channels_, out_channels_;
  Index stride_, blocks_, slices_, slice_size_;
  bool shared_;  // one packed copy of the weights serves all threads
  PerThread<float> spectra_, packed_;
  PerThread<Pair> pairs_;  // one point of a block's tiles, as integers
  float* weight_steps_;
  PerThread<Index> held_;  // the first channel of the slice that a thread has packed
};

}  // namespace df
