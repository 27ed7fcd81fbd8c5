// Implements the Winograd convolution that the forward and feedback kernels share. They supply the
// two transforms, into which they fuse their own work; between them lie 36 matrix products.
//
// A task is a block of tiles whose spectra stay in the L2 cache from one transform to the other.
#pragma once

#include "call/call.h"
#include "winograd/convolution_int16.h"

namespace df {

// Tasks divide output channels in multiples of this, so sums over it do not depend on the threads.
constexpr Index kSlice = 64;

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
      const Packed weights = packed(channels, thread);
      const RoundedTiles rounded{in_channels_, most_tiles_, pairs_[thread], tile_steps_[thread]};
      const bool int16 = weights_.rounded();
      for (Index tile = tiles.begin; tile < tiles.end; ++tile) {
        load(tile, int16 ? spectra : spectra + order.place(tile) * stride_ + kLine);
        if (int16) rounded.put(order.place(tile), spectra);
      }
      Prefetches prefetches = upcoming(tiles, tiles_of((block + 1) % blocks_));
      // Float products overwrite their input, so they take all channels in one pass.
      for (Index c = channels.begin; c < channels.end; c += int16 ? kSlice : slice_size_) {
        const Range some{c, int16 ? std::min(c + kSlice, channels.end) : channels.end};
        int16 ? rounded.multiply(order, weights, some, spectra, stride_, prefetches)
              : multiply(spectra, order, some, weights, prefetches);
        for (Index tile = tiles.begin; tile < tiles.end; ++tile) {
          save(tile, spectra + order.place(tile) * stride_, some);
        }
      }
    });
  }

  // Returns what the products of a vector of output channels must yet be multiplied by. It is
  // positive, and costs less after the inverse transform than before.
  Vec gain(Index c) const { return weights_.rounded() ? load(weight_steps_ + c) : broadcast(1); }

 private:
  void start() const;
  Packed packed(Range channels, int thread) const;
  Range tiles_of(Index block) const;
  void multiply(float* spectra, const TileOrder& order, Range channels, const Packed& packed,
                Prefetches prefetches) const;

  const Call& call_;
  const Weights weights_;
  const Tiles grid_;
  Index tiles_, unit_, in_channels_, out_channels_;
  Index stride_, blocks_, most_tiles_, slices_, slice_size_;
  bool shared_;  // one packed copy of the weights serves all threads
  PerThread<float> spectra_, packed_, tile_steps_;
  PerThread<Pair> pairs_;
  float* weight_steps_;
  PerThread<Index> held_;  // the first channel of the slice that a thread has packed
};

}  // namespace df
