// Takes the wgrad's products in 16-bit integers.
//
// The sum runs over tiles, so a pair is one channel of two tiles, and each channel has a step for
// each point and batch of tiles. A batch's integer sums are then added to floats.
#include "winograd/wgrad.h"

namespace df {
namespace {

// grad_output's pairs lie in strips of this many channels, which hold whole lines and panels.
constexpr Index kWide = std::max(kPanel, kLine);

// Rounds a line of 16 channels into pairs[tile / 2][channel], and writes their steps.
void round_line(const float* in, Index stride, Index tiles, Pair* pairs, Index pair_stride,
                float* steps) {
  constexpr int kVecs = kLine / kLanes;
  Vec squares[2][kVecs] = {}, inverses[kVecs];
  const auto each_pair = [&](const auto& body) DF_LAMBDA {
    const float* at = in;
    for (Index pair = 0; pair < tiles / 2; ++pair, at += 2 * stride) {
      DF_UNROLL for (int v = 0; v < kVecs; ++v) {
        body(pair, v, load(at + v * kLanes), load(at + stride + v * kLanes));
      }
    }
    if (tiles % 2 == 0) return;
    DF_UNROLL for (int v = 0; v < kVecs; ++v) body(tiles / 2, v, load(at + v * kLanes), Vec{});
  };
  each_pair([&](Index, int v, Vec first, Vec second)
                DF_LAMBDA { squares[0][v] += first * first, squares[1][v] += second * second; });
  DF_UNROLL for (int v = 0; v < kVecs; ++v) {
    const Vec step = step_for(squares[0][v] + squares[1][v], tiles + 1);
    store(steps + v * kLanes, step), inverses[v] = 1 / step;
  }
  each_pair([&](Index pair, int v, Vec first, Vec second) DF_LAMBDA {
    store_pairs(pairs + pair * pair_stride + v * kLanes, first * inverses[v], second * inverses[v]);
  });
}

// Describes the product of a line of input channels and a panel of output channels.
struct Correlation {
  const Pair *inputs, *grad_outputs;
  const float *input_steps, *output_steps;
  Index depth;  // in pairs
  float* sums;
  bool resume;
};

template <int Lines, int Vecs, bool Vnni>
__attribute__((noinline)) void correlate_pairs(const Correlation& product, int first,
                                               Stream stream) {
  IntegerBlock<Lines, Vecs, Vnni> block;
  float* sums = product.sums + first * Vecs * kLanes;
  DF_UNROLL for (int i = 0; i < Lines * Vecs * kLanes; i += kLine) {
    __builtin_prefetch(sums + 2 * kLine * Vecs * kLanes + i, 1, 3);
  }
  const Pair *left = product.inputs + first, *right = product.grad_outputs;
  constexpr Index kStrip = std::max<Index>(Vecs * kLanes, kLine);
#pragma GCC unroll 1
  for (Index pair = 0; pair < product.depth; ++pair, left += kLine, right += kStrip) {
    __builtin_prefetch(stream.next, 0, 2), __builtin_prefetch(stream.next + stream.step, 0, 2);
    stream.next += 2 * stream.step;
    block.add_outer_product(left, 1, right);
  }
  with_flag(product.resume, [&](auto resume) DF_LAMBDA {
    block.finish(product.input_steps + first, product.output_steps,
                 [&](int line, int c, Vec value) DF_LAMBDA {
                   float* sum = sums + line * Vecs * kLanes + c;
                   store(sum, resume ? load(sum) + value : value);
                 });
  });
}

}  // namespace

void WinogradWgrad::multiply_int16(const TileOrder& order, Index ins, Index outs, int thread,
                                   bool resume, Prefetches prefetches) const {
  float* steps = steps_[thread];
  for (Index point = 0; point < kPoints; ++point) {
    const Range needed = order.places_needing(point);
    const Index depth = ceil_div(needed.size(), 2);
    const float* spectra = spectra_[thread] + needed.begin * stride_ + point * kLine;
    Pair *inputs = pairs_[thread], *grad_outputs = inputs + ins * depth;
    for (Index k = 0; k < ins; k += kLine) {
      round_line(spectra + spectrum_offset(k), stride_, needed.size(), inputs + k * depth, kLine,
                 steps + k);
    }
    for (Index c = 0; c < outs; c += kLine) {
      const Index panel = c / kWide * kWide, width = std::min(kWide, outs - panel);
      round_line(spectra + spectrum_offset(ins + c), stride_, needed.size(),
                 grad_outputs + panel * depth + c - panel, width, steps + ins + c);
    }
    float* sums = sums_[thread] + point * point_size(ins, outs);
    Streams streams{spectra, stride_, ins + outs, needed.size(), prefetches};
    for (Index c = 0; c < outs; c += kPanel) {
      with_vnni([&](auto vnni) DF_LAMBDA {
        with_constant<kBlockVecs>((outs - c) / kLanes, [&](auto vecs) DF_LAMBDA {
          for (Index k = 0; k < ins; k += kLine, sums += kLine * vecs * kLanes) {
            const Correlation product{inputs + k * depth,
                                      grad_outputs + c / kWide * kWide * depth + c % kWide,
                                      steps + k,
                                      steps + ins + c,
                                      depth,
                                      sums,
                                      resume};
            correlate_pairs<6, vecs, vnni>(product, 0, streams.next());
            correlate_pairs<5, vecs, vnni>(product, 6, streams.next());
            correlate_pairs<5, vecs, vnni>(product, 11, streams.next());
          }
        });
      });
    }
  }
}

}  // namespace df
