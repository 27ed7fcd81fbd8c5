// Takes the forward and feedback kernels' products in 16-bit integers.
//
// The spectra stay floats. Just before a point's product, each tile's channels at that point are
// rounded into a buffer that fits the L1 cache, with a step of their own.
#include "winograd/convolution.h"

namespace df {
namespace {

// Writes pairs[tile][channel / 2] and steps[tile].
void round_tiles(const float* in, Index stride, Index tiles, Index channels, Pair* pairs,
                 float* steps) {
  alignas(64) float inverses[TileOrder::kMostTiles];
  for (Index t = 0; t < tiles; ++t) {
    Vec squares[kLine / kLanes] = {};
    for (Index c = 0; c < channels; c += kLine) {
      DF_UNROLL for (int v = 0; v < kLine / kLanes; ++v) {
        const Vec value = load(in + t * stride + spectrum_offset(c) + v * kLanes);
        squares[v] += value * value;
      }
    }
    DF_UNROLL for (int v = 1; v < kLine / kLanes; ++v) squares[0] += squares[v];
    steps[t] = sum_lanes(squares[0]);
  }
  std::fill(steps + tiles, steps + round_up(tiles, kLanes), 1.0f);
  for (Index t = 0; t < tiles; t += kLanes) {
    const Vec step = step_for(load(steps + t), channels);
    store(steps + t, step), store(inverses + t, 1 / step);
  }
  for (Index t = 0; t < tiles; ++t, in += stride) {
    const Vec inverse = broadcast(inverses[t]);
    for (Index c = 0; c < channels; c += kLine) {
      DF_UNROLL for (int v = 0; v < kLine; v += kLanes, pairs += kLanes / 2) {
        store_rounded(pairs, inverse * load(in + spectrum_offset(c) + v));
      }
    }
  }
}

// Describes the product of some rounded tiles and a panel of weights.
struct Product {
  const Pair *tiles, *weights;
  const float *tile_steps, *weight_steps;
  Index depth;  // in pairs
  float* out;
  Index stride;
};

// Prefetches a line for each pair from `ahead`, and one from `soon`.
template <int Lines, int Vecs, bool Vnni>
__attribute__((noinline)) void multiply_pairs(const Product& product, Index first,
                                              const float* ahead, const float* soon) {
  IntegerBlock<Lines, Vecs, Vnni> block;
  const Index depth = product.depth;
  const Pair *left = product.tiles + first * depth, *right = product.weights;
#pragma GCC unroll 1
  for (Index pair = 0; pair < depth; pair += 2) {
    DF_UNROLL for (int k = 0; k < 2; ++k) {
      __builtin_prefetch(ahead, 0, 2), __builtin_prefetch(soon, 0, 2);
      block.add_outer_product(left, depth, right);
      ++left, right += Vecs * kLanes, ahead += kLine, soon += kLine;
    }
  }
  const Index stride = product.stride;
  float* out = product.out + first * stride;
  block.finish(product.tile_steps + first, product.weight_steps,
               [&](int line, int c, Vec value)
                   DF_LAMBDA { store(out + line * stride + spectrum_offset(c), value); });
}

}  // namespace

void Convolution::multiply_int16(float* spectra, const TileOrder& order, Range channels,
                                 const Packed& packed, Prefetches prefetches, Pair* pairs) const {
  const float* packed_end = packed.data + packed.size();
  const Index depth = packed.depth(), lines = depth * kLine;
  alignas(64) float tile_steps[TileOrder::kMostTiles];
  for (Index point = 0; point < kPoints; ++point) {
    const Range tiles = order.places_needing(point);
    float* first = spectra + tiles.begin * stride_ + point * kLine;
    round_tiles(first + kLine, stride_, tiles.size(), in_channels_, pairs, tile_steps);
    for (Index t = 0; t < tiles.size(); ++t) tile_steps[t] *= Packed::gain(point);
    for (Index c = channels.begin; c < channels.end; c += kPanel) {
      const Index width = std::min(kPanel, channels.end - c);
      const float* weights = packed.panel(point, c);
      const float* next = c + width == channels.end && point + 1 < kPoints
                              ? packed.panel(point + 1, channels.begin)
                              : weights + depth * width;
      PrefetchRange next_weights{next, next + std::min<Index>(depth * kPanel, packed_end - next)};
      PrefetchRange& upcoming = first_with(prefetches, lines);
      const Product product{
          pairs, reinterpret_cast<const Pair*>(weights),      tile_steps, weight_steps_ + c,
          depth, first + spectrum_offset(c - channels.begin), stride_};
      for (Index t = 0; t < tiles.size(); t += kBlockLines) {
        const float *ahead = take(next_weights, lines), *soon = take(upcoming, lines);
        with_vnni([&](auto vnni) DF_LAMBDA {
          with_block(tiles.size() - t, width, [&](auto count, auto vecs) DF_LAMBDA {
            multiply_pairs<count, vecs, vnni>(product, t, ahead ? ahead : weights,
                                              soon ? soon : weights);  // which are in cache
          });
        });
      }
    }
  }
}

}  // namespace df
