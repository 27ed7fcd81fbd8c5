// Takes the wgrad's products in 16-bit integers, for a block of input and output channels.
//
// The sum runs over tiles, so a pair is one channel of two tiles, and each channel has a step for
// each point and batch of tiles. A batch's integers are few enough to keep for all of the block's
// input channels, so each is transformed once however wide the block is. Its sums are complete
// after one pass through the registers, and go straight back to the nine taps.
#pragma once

#include "winograd/convolution.h"

namespace df {

class IntegerWgrad {
 public:
  // It reloads no sums, so its blocks can be wider than WinogradWgrad's.
  static constexpr Index kWidestIn = 256, kWidestOut = 128, kBatch = 64;

  // Takes WinogradWgrad's arguments. Its memory does not grow with the output channels.
  IntegerWgrad(Call& call, const Tiles& grid, Index in_block, Index out_block, Index rows);

  // Does what WinogradWgrad::run does.
  template <class LoadInput, class LoadGradOutput, class Ahead>
  void run(Range tiles, Index ins, Index outs, int thread, const LoadInput& load_input,
           const LoadGradOutput& load_grad_output, const Ahead& upcoming, float* taps) const {
    for_batches(tiles, kBatch, [&](Range some, Range next) {
      const TileOrder order(grid_, some);
      const auto round = [&](const auto& load, Range channels, Lines lines) {
        for (Index c = channels.begin; c < channels.end; c += kChunk) {
          const Range chunk{c, std::min(c + kChunk, channels.end)};
          for (Index tile = some.begin; tile < some.end; ++tile) {
            load(tile, chunk, floats_[thread] + order.place(tile) * stride_);
          }
          round_lines(order, floats_[thread], chunk.size(), lines.from(c - channels.begin));
        }
      };
      const Lines grad_outputs{rounded_[thread], line_size_}, inputs = grad_outputs.from(kSlice);
      round(load_input, {0, ins}, inputs);
      Prefetches prefetches = next.size() ? upcoming(next) : Prefetches{};
      for (Index c = 0; c < outs; c += kSlice) {
        const Index width = std::min(kSlice, outs - c);
        round(load_grad_output, {c, c + width}, grad_outputs);
        for (Index k = 0; k < ins; k += kLine) {
          multiply(order, inputs.from(k), grad_outputs, width, floats_[thread], prefetches);
          transform_back(floats_[thread], width, some.begin > tiles.begin,
                         taps + kTaps * k * outs + c, outs);
        }
      }
    });
  }

 private:
  // So many channels are transformed and then rounded together. A batch of their floats fits the L2
  // cache beside the integers.
  static constexpr Index kChunk = 32;

  // Points to lines of 16 channels. For each point, a line has its steps and then its pairs.
  struct Lines {
    Pair* data;
    Index size;
    Lines from(Index channel) const { return {data + channel / kLine * size, size}; }
  };

  void round_lines(const TileOrder& order, const float* spectra, Index channels, Lines lines) const;
  static void multiply(const TileOrder& order, Lines input, Lines grad_outputs, Index width,
                       float* sums, Prefetches& prefetches);
  static void transform_back(const float* sums, Index width, bool resume, float* taps, Index outs);

  const Tiles grid_;
  const Index stride_, line_size_;
  const PerThread<float> floats_;  // some channels' spectra before rounding, or else the sums
  const PerThread<Pair> rounded_;
};

}  // namespace df
