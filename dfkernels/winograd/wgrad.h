// Computes the wgrad in Winograd's domain, for a block of input and output channels. At each of the
// 36 points it is the product of the input's and grad_output's spectra, summed over tiles.
#pragma once

#include "winograd/convolution.h"

namespace df {

class WinogradWgrad {
 public:
  // Wider blocks repeat fewer transforms, but stream through the L3 cache. With AVX-512 the
  // products would outrun it, so all stays in L2.
  static constexpr Index kWidestIn = kLanes < 16 ? 128 : 64, kWidestOut = kWidestIn;
  static constexpr Index kBatch = 24;  // tiles that are transformed at a time

  // `in_block` and `out_block` bound the channels of a block, and `rows` the rows of a run.
  WinogradWgrad(Call& call, const Tiles& grid, Index in_block, Index out_block, Index rows);

  // Writes taps[input channel][tap][output channel].
  // load_input(tile, channels, spectrum) and load_grad_output transform some of a tile's channels,
  // which are counted from the block's first. upcoming(the next tiles) names what to prefetch.
  template <class LoadInput, class LoadGradOutput, class Ahead>
  void run(Range tiles, Index ins, Index outs, int thread, const LoadInput& load_input,
           const LoadGradOutput& load_grad_output, const Ahead& upcoming, float* taps) const {
    for_batches(tiles, kBatch, [&](Range some, Range next) {
      const TileOrder order(grid_, some);
      for (Index tile = some.begin; tile < some.end; ++tile) {
        float* input = spectra_[thread] + order.place(tile) * stride_;
        load_input(tile, Range{0, ins}, input);
        load_grad_output(tile, Range{0, outs}, input + spectrum_size(ins));
      }
      multiply(order, ins, outs, thread, some.begin > tiles.begin,
               next.size() ? upcoming(next) : Prefetches{});
    });
    transform_back(ins, outs, thread, taps);
  }

 private:
  // One point's sums are in the order of their use: [panel][input channel][channel of the panel].
  static Index point_size(Index ins, Index outs) { return ins * outs + kLine; }

  void multiply(const TileOrder& order, Index ins, Index outs, int thread, bool resume,
                Prefetches prefetches) const;
  void transform_back(Index ins, Index outs, int thread, float* taps) const;

  const Tiles grid_;
  const Index stride_;
  const PerThread<float> spectra_, sums_;
};

}  // namespace df
