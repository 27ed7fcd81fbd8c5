#include "winograd/convolution_int16.h"

namespace df {
namespace {

// Describes the product of some rounded tiles and a panel of weights, at one point.
struct Panel {
  const Pair *tiles, *weights;
  const float* tile_steps;
  Index depth, tile_size;  // in pairs
  float* out;
  Index stride;
};

// Prefetches the next tiles and, for each pair, a line from `ahead` and one from `soon`.
template <int Lines, int Vecs, bool Vnni>
DF_INLINE void multiply_pairs(const Panel& panel, Index first, const float* ahead,
                              const float* soon) {
  IntegerBlock<Lines, Vecs, Vnni> block;
  const Index tile_size = panel.tile_size, stride = panel.stride;
  const Pair *left = panel.tiles + first * tile_size, *right = panel.weights;
  const Pair *end = left + panel.depth, *next = left + Lines * tile_size;
#pragma GCC unroll 1
  do {
    __builtin_prefetch(next), next += 2 * Lines;
    DF_UNROLL for (int k = 0; k < 2; ++k) {
      __builtin_prefetch(ahead, 0, 2), __builtin_prefetch(soon, 0, 2);
      block.add_outer_product(left, tile_size, [&](int c) DF_LAMBDA { return right + c; });
      ++left, right += Vecs * kLanes, ahead += kLine, soon += kLine;
    }
  } while (left < end);
  float* out = panel.out + first * stride;
  forget(out);
  block.finish(
      [&](int line)
          DF_LAMBDA { return broadcast(panel.tile_steps[(first + line) * RoundedTiles::kSteps]); },
      [](int) DF_LAMBDA { return broadcast(1); },
      [&](int line, int c, Vec value)
          DF_LAMBDA { store(out + line * stride + spectrum_offset(c), value); });
}

template <int Vecs, bool Vnni>
__attribute__((noinline)) void multiply_panel(const Panel& panel, Range tiles, PrefetchRange next,
                                              PrefetchRange& upcoming) {
  const Index lines = panel.depth * kLine;
  const float* cached = reinterpret_cast<const float*>(panel.weights);
  for (Index t = tiles.begin; t < tiles.end; t += kBlockLines) {
    const float *ahead = take(next, lines), *soon = take(upcoming, lines);
    with_constant<kBlockLines>(tiles.end - t, [&](auto count) DF_LAMBDA {
      multiply_pairs<count, Vecs, Vnni>(panel, t, ahead ? ahead : cached, soon ? soon : cached);
    });
  }
}

}  // namespace

void RoundedTiles::put(Index tile, const float* spectrum) const {
  alignas(64) float inverses[kSteps];
  const float* end = spectrum + spectrum_size(channels);
  DF_UNROLL for (int first = 0; first < kPoints; first += kLanes) {
    Vec squares[kLanes] = {};
    for (const float* line = spectrum + first * kLine; line < end; line += kSpectrumLine) {
      DF_UNROLL for (int p = 0; p < std::min(kLanes, kPoints - first); ++p) {
        DF_UNROLL for (int c = 0; c < kLine; c += kLanes) {
          const Vec value = load(line + p * kLine + c);
          squares[p] += value * value;
        }
      }
    }
    store(inverses + first, sum_lanes(squares));
  }
  DF_UNROLL for (int first = 0; first < kPoints; first += kLanes) {  // the roots overlap
    const Vec step = step_for(load(inverses + first), channels);
    store(steps + tile * kSteps + first, step * load(Packed::gains() + first));
    store(inverses + first, 1 / step);
  }
  const Index stride = point_size();
  for (Index c = 0; c < channels; c += 2 * kLanes) {
    // A last vector that has no neighbour is stored twice.
    const float *first = spectrum + spectrum_offset(c),
                *second = spectrum + spectrum_offset(std::min(c + kLanes, channels - kLanes));
    Pair* to = pairs + tile * tile_size() + c / 2;
#pragma GCC unroll 6
    for (int p = 0; p < kPoints; ++p, to += stride) {
      store_rounded(to, inverses[p] * load(first + p * kLine),
                    inverses[p] * load(second + p * kLine));
    }
  }
}

void RoundedTiles::multiply(const TileOrder& order, const Packed& packed, Range outs,
                            float* spectra, Index stride, Prefetches& prefetches) const {
  const float* packed_end = packed.data + packed.size();
  const Index depth = packed.depth();
  for (Index point = 0; point < kPoints; ++point) {
    for (Index c = outs.begin; c < outs.end; c += kPanel) {
      const Index width = std::min(kPanel, outs.end - c);
      const float* next = c + width < outs.end  ? packed.panel(point, c + width)
                          : point + 1 < kPoints ? packed.panel(point + 1, outs.begin)
                                                : packed.panel(0, outs.end);  // the next slice
      const PrefetchRange next_weights{next,
                                       next + std::min<Index>(depth * kPanel, packed_end - next)};
      const Panel panel{pairs + point * point_size(),
                        reinterpret_cast<const Pair*>(packed.panel(point, c)),
                        steps + point,
                        depth,
                        tile_size(),
                        spectra + point * kLine + spectrum_offset(c - outs.begin),
                        stride};
      with_vnni([&](auto vnni) DF_LAMBDA {
        with_constant<kBlockVecs>(width / kLanes, [&](auto vecs) DF_LAMBDA {
          multiply_panel<vecs, vnni>(panel, order.places_needing(point), next_weights,
                                     first_with(prefetches, depth * kLine));
        });
      });
    }
  }
}

}  // namespace df
