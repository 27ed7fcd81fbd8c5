// Computes the wgrad in Winograd's domain, for a block of input and output channels. At each of the
// 36 points it is the product of the input's and grad_output's spectra, summed over tiles.
#pragma once

#include "winograd/convolution.h"

namespace df {

// Names lines to prefetch, one for each tile.
struct Stream {
  const float* next;
  Index step;
};

// Hands a stream to each register block of a point: first the spectra of the next point, and then
// what the next tiles will need.
struct Streams {
  const float* spectra;
  Index stride, channels, tiles;
  Prefetches& prefetches;
  Index fetched = 0;

  DF_INLINE Stream next() {
    if (fetched < channels)
      return {spectra + kLine + spectrum_offset((fetched += kLine) - kLine), stride};
    const float* lines = take(first_with(prefetches, tiles * kLine), tiles * kLine);
    return lines ? Stream{lines, kLine} : Stream{spectra, 0};
  }
};

class WinogradWgrad {
 public:
  // Blocks have up to so many channels, and their tiles are transformed up to `batch` at a time.
  WinogradWgrad(Call& call, const Tiles& grid, Index in_block, Index out_block, Index batch,
                bool int16);

  // Writes taps[input channel][tap][output channel].
  // load(tile, input's spectrum, grad_output's spectrum) transforms a tile.
  // upcoming(the next tiles) names what to prefetch.
  template <class Load, class Ahead>
  void run(Range tiles, Index ins, Index outs, int thread, const Load& load, const Ahead& upcoming,
           float* taps) const {
    const Index batches = std::max<Index>(ceil_div(tiles.size(), batch_), 1);
    const auto start = [&](Index batch) {
      return tiles.begin + tiles.size() * std::min(batch, batches) / batches;
    };
    for (Index batch = 0; batch < batches; ++batch) {
      const Range some{start(batch), start(batch + 1)}, next{some.end, start(batch + 2)};
      const TileOrder order(grid_, some);
      for (Index tile = some.begin; tile < some.end; ++tile) {
        float* input = spectra_[thread] + order.place(tile) * stride_;
        load(tile, input, input + spectrum_size(ins));
      }
      const Prefetches prefetches = next.size() ? upcoming(next) : Prefetches{};
      int16_ ? multiply_int16(order, ins, outs, thread, batch > 0, prefetches)
             : multiply(order, ins, outs, thread, batch > 0, prefetches);
    }
    transform_back(ins, outs, thread, taps);
  }

 private:
  // One point's sums are in the order of their use: [panel][input channel][channel of the panel].
  static Index point_size(Index ins, Index outs) { return ins * outs + kLine; }

  void multiply(const TileOrder& order, Index ins, Index outs, int thread, bool resume,
                Prefetches prefetches) const;
  void multiply_int16(const TileOrder& order, Index ins, Index outs, int thread, bool resume,
                      Prefetches prefetches) const;
  void transform_back(Index ins, Index outs, int thread, float* taps) const;

  const Tiles grid_;
  const bool int16_;
  const Index batch_, stride_;
  const PerThread<float> spectra_, sums_, steps_;
  const PerThread<Pair> pairs_;
};

}  // namespace df
