#include "winograd/wgrad.h"

#include "machine/registers.h"

namespace df {
namespace {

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

// sums[input channel][output channel] += the product of `Lines` channels of the inputs' spectra and
// a panel of grad_output's spectra, at one point, over some tiles.
template <int Lines, int Vecs>
DF_INLINE void correlate_block(const float* inputs, const float* grad_outputs, Index stride,
                               Index tiles, float* sums, bool resume, Stream stream) {
  const auto result = [&](int line, int c) DF_LAMBDA { return sums + line * Vecs * kLanes + c; };
  RegisterBlock<Lines, Vecs> block(resume, result);
  DF_UNROLL for (int i = 0; i < Lines * Vecs * kLanes; i += kLine) {
    __builtin_prefetch(sums + 2 * kLine * Vecs * kLanes + i, 1, 3);
  }
  for (Index t = 0; t < tiles;
       ++t, inputs += stride, grad_outputs += stride, stream.next += stream.step) {
    __builtin_prefetch(stream.next, 0, 2);
    block.add_outer_product_of(inputs,
                               [&](int c) DF_LAMBDA { return grad_outputs + spectrum_offset(c); });
  }
  forget(sums);
  block.save(result);
}

// Takes a line of 16 input channels, as 6 + 5 + 5.
template <int Vecs>
__attribute__((noinline)) void correlate_line(const float* inputs, const float* grad_outputs,
                                              Index stride, Index tiles, float* sums, bool resume,
                                              const Stream (&streams)[3]) {
  correlate_block<6, Vecs>(inputs, grad_outputs, stride, tiles, sums, resume, streams[0]);
  correlate_block<5, Vecs>(inputs + 6, grad_outputs, stride, tiles, sums + 6 * Vecs * kLanes,
                           resume, streams[1]);
  correlate_block<5, Vecs>(inputs + 11, grad_outputs, stride, tiles, sums + 11 * Vecs * kLanes,
                           resume, streams[2]);
}

}  // namespace

WinogradWgrad::WinogradWgrad(Call& call, const Tiles& grid, Index in_block, Index out_block,
                             Index rows)
    : grid_(grid),
      stride_(spectrum_size(in_block + out_block) | kLine),  // odd lines: tiles use all cache sets
      spectra_(call.scratch_per_thread(std::min(kBatch, rows * grid.per_row()) * stride_)),
      sums_(call.scratch_per_thread(kPoints * point_size(in_block, out_block) +
                                    2 * kLine * kWidestPanel)) {}

void WinogradWgrad::multiply(const TileOrder& order, Index ins, Index outs, int thread, bool resume,
                             Prefetches prefetches) const {
  for (Index point = 0; point < kPoints; ++point) {
    const Range needed = order.places_needing(point);
    const float* inputs = spectra_[thread] + needed.begin * stride_ + point * kLine;
    const float* grad_outputs = inputs + spectrum_size(ins);
    float* sums = sums_[thread] + point * point_size(ins, outs);
    Streams streams{inputs, stride_, ins + outs, needed.size(), prefetches};
    for (Index c = 0; c < outs; c += kPanel) {
      with_constant<kBlockVecs>((outs - c) / kLanes, [&](auto vecs) DF_LAMBDA {
        for (Index k = 0; k < ins; k += kLine, sums += kLine * vecs * kLanes) {
          correlate_line<vecs>(inputs + spectrum_offset(k), grad_outputs + spectrum_offset(c),
                               stride_, needed.size(), sums, resume,
                               {streams.next(), streams.next(), streams.next()});
        }
      });
    }
  }
}

void WinogradWgrad::transform_back(Index ins, Index outs, int thread, float* taps) const {
  const float* sum = sums_[thread];
  const Index size = point_size(ins, outs);
  for (Index panel = 0; panel < outs; panel += kPanel) {
    for (Index k = 0; k < ins; ++k) {
      for (Index c = panel; c < std::min(panel + kPanel, outs); c += kLanes, sum += kLanes) {
        winograd::transform<winograd::Gt>(
            [&](int y, int x) DF_LAMBDA { return load(sum + (y * kPatch + x) * size); },
            [&](int y, int x, Vec v)
                DF_LAMBDA { store(taps + (kTaps * k + 3 * y + x) * outs + c, v); });
      }
    }
  }
}

}  // namespace df
