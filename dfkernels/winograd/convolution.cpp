#include "winograd/convolution.h"

#include <cmath>
#include <utility>

#include "machine/registers.h"

namespace df {
namespace {

// Input channels in one pass of a register block: their 16 KB of weights stay in the L1 cache.
constexpr Index kDepth = 4096 / kPanel;
// A block's spectra take a quarter of the L2 cache, which is 1 MB or more with AVX-512 and often
// half that without, unless that is too few tiles to pay for reading the weights.
constexpr Index kBlockFloats = (kLanes == 16 ? 64 : 32) << 10, kLeastTiles = 24;
constexpr Index kUnit = kStandalone ? 6 : kBlockLines;  // its scratch must not depend on the build
constexpr Index kMostCopiedFloats = 3 << 20, kMostOwnFloats = 640 << 10;

// Inlined side by side, NEON's five shapes of block would spill some of their addresses.
#if defined(DF_NEON)
#define DF_BLOCK __attribute__((noinline))
#else
#define DF_BLOCK DF_INLINE
#endif

// Multiplies `Lines` tiles by a panel of weights, and prefetches a line for each input channel
// from `ahead` and for every second one from `soon`.
template <int Lines, int Vecs>
DF_BLOCK void multiply_block(const float* in, float* out, Index stride, const float* weights,
                             Index depth, bool resume, const float* ahead, const float* soon) {
  const auto result = [&](int line, int c)
                          DF_LAMBDA { return out + line * stride + spectrum_offset(c); };
  RegisterBlock<Lines, Vecs> block(resume, result);
  for (Index line_of_channels = depth / kLine; line_of_channels--; in += kSpectrumLine - kLine) {
    const auto left = [&](int line) DF_LAMBDA { return in + line * stride; };
    if constexpr (kMultipliesByLane) {
#pragma GCC unroll 1
      for (int quad = 0; quad < kLine / 4; ++quad) {
        DF_UNROLL for (int k = 0; k < 4; ++k) __builtin_prefetch(ahead + k * kLine, 0, 2);
        DF_UNROLL for (int k = 0; k < 2; ++k) __builtin_prefetch(soon + k * kLine, 0, 2);
        block.add_products_by_lane(left, weights);
        in += 4, weights += 4 * Vecs * kLanes, ahead += 4 * kLine, soon += 2 * kLine;
      }
    } else {
#pragma GCC unroll 1
      for (int pair = 0; pair < kLine / 2; ++pair, soon += kLine) {
        __builtin_prefetch(soon, 0, 2);
        DF_UNROLL for (int k = 0; k < 2; ++k, ++in, weights += Vecs * kLanes, ahead += kLine) {
          __builtin_prefetch(ahead, 0, 2);
          block.add_outer_product(left, [&](int c) DF_LAMBDA { return weights + c; });
        }
      }
    }
  }
  forget(out);
  block.save(result);
}

// Multiplies some tiles by a panel of weights, and prefetches the `next` weights meanwhile.
template <int Vecs>
__attribute__((noinline)) void multiply_panel(const float* in, float* out, Index stride,
                                              Index tiles, const float* weights, Index depth,
                                              bool resume, PrefetchRange next,
                                              PrefetchRange& upcoming) {
  const Index half = depth * kLine / 2;
  for (; tiles > 0; tiles -= kBlockLines, in += kBlockLines * stride, out += kBlockLines * stride) {
    const float *ahead = take(next, 2 * half), *soon = take(upcoming, half);
    with_constant<kBlockLines>(tiles, [&](auto lines) DF_LAMBDA {
      multiply_block<lines, Vecs>(in, out, stride, weights, depth, resume, ahead ? ahead : weights,
                                  soon ? soon : weights);  // which are in cache
    });
  }
}

}  // namespace

Convolution::Convolution(Call& call, const Weights& weights, const Tiles& grid, Index rows)
    : call_(call),
      weights_(weights),
      grid_(grid),
      tiles_(rows * grid.per_row()),
      // Then each of TileOrder's four kinds can fill register blocks.
      unit_((grid.short_down || grid.short_across) && tiles_ > 8 * kLeastTiles ? 4 * kUnit : kUnit),
      in_channels_(weights.ins_padded()),
      out_channels_(weights.outs_padded()),
      stride_(weights.rounded() ? spectrum_size(std::min(out_channels_, kSlice)) | kLine
                                : spectrum_size(std::max(in_channels_, out_channels_))) {
  const Index tile_floats = stride_ + weights.rounded() * spectrum_size(in_channels_) / 2;
  const Index most = std::clamp(kBlockFloats / tile_floats, kLeastTiles, TileOrder::kMostTiles);
  const Index threads = call.threads(), units = ceil_div(tiles_, unit_);
  blocks_ = most > kLeastTiles ? ceil_div(units, most / unit_)
                               : std::max<Index>(units / (most / unit_), 1);
  // Threads that share out tiles each pack or read all the weights; those that share out channels
  // each transform all the tiles. This many slices balance the two.
  const auto balanced = Index(std::sqrt(float(threads * out_channels_) / float(tiles_)) + 0.6f);
  slices_ = std::clamp<Index>(std::max(balanced, ceil_div(threads, blocks_)), 1,
                              std::min(threads, ceil_div(out_channels_, kSlice)));
  slice_size_ = round_up(ceil_div(out_channels_, slices_), kSlice);
  slices_ = ceil_div(out_channels_, slice_size_);
  blocks_ = std::min(round_up(blocks_, ceil_div(threads, slices_)), units);
  most_tiles_ = ceil_div(units, blocks_) * unit_;
  spectra_ = call.scratch_per_thread(std::max(most_tiles_ * stride_, spectrum_size(in_channels_)));
  const RoundedTiles rounded{in_channels_, most_tiles_, nullptr, nullptr};
  pairs_ = call.scratch_per_thread<Pair>(weights.rounded() * rounded.size());
  tile_steps_ = call.scratch_per_thread(weights.rounded() * most_tiles_ * RoundedTiles::kSteps);
  weight_steps_ = call.scratch(weights.rounded() * out_channels_);
  // Lines that pass between cores are slow, above all between dies, so each thread packs its own
  // weights for as long as the copies fit the last cache.
  const auto own = [&] {
    return Packed{weights_, {0, std::min(slice_size_, out_channels_)}, nullptr}.size();
  };
  shared_ = threads * own() > kMostCopiedFloats;
  // It takes slices in turn. A single block reads its weights once, so they should stay in cache.
  const Index most_own = blocks_ == 1 && tiles_ <= kLeastTiles ? kBlockFloats : kMostOwnFloats;
  while (!shared_ && own() > most_own && slice_size_ > kSlice) {
    slice_size_ = round_up(slice_size_ / 2, kSlice), slices_ = ceil_div(out_channels_, slice_size_);
  }
  held_ = call.scratch_per_thread<Index>(1);
  packed_ =
      shared_
          ? PerThread<float>{call.scratch(Packed{weights_, {0, out_channels_}, nullptr}.size()), 0}
          : call.scratch_per_thread(own());
}

void Convolution::start() const {
  for (int thread = 0; thread < call_.threads(); ++thread) *held_[thread] = -1;
  call_.parallel_for(weights_.rounded() ? out_channels_ / kLine : 0, [&](Index line, int) {
    weights_.measure_steps(line * kLine, weight_steps_ + line * kLine);
  });
  const Packed all{weights_, {0, out_channels_}, packed_[0]};
  call_.parallel_for(shared_ ? all.pieces() : 0,
                     [&](Index piece, int) { all.pack(piece, weight_steps_); });
}

Packed Convolution::packed(Range channels, int thread) const {
  if (shared_) return {weights_, {0, out_channels_}, packed_[0]};
  const Packed own{weights_, channels, packed_[thread]};
  if (std::exchange(*held_[thread], channels.begin) != channels.begin) {
    for (Index piece = 0; piece < own.pieces(); ++piece) own.pack(piece, weight_steps_);
  }
  return own;
}

Range Convolution::tiles_of(Index block) const {
  const Index units = ceil_div(tiles_, unit_);
  return {units * block / blocks_ * unit_, std::min(units * (block + 1) / blocks_ * unit_, tiles_)};
}

void Convolution::multiply(float* spectra, const TileOrder& order, Range channels,
                           const Packed& packed, Prefetches prefetches) const {
  const float* packed_end = packed.data + packed.size();
  for (Index point = 0; point < kPoints; ++point) {
    const Range tiles = order.places_needing(point);
    for (Index c = channels.begin; c < channels.end; c += kPanel) {
      const Index width = std::min(kPanel, channels.end - c);
      const float* weights = packed.panel(point, c);
      float* out = spectra + point * kLine + spectrum_offset(c - channels.begin);
      for (Index k = 0; k < in_channels_; k += kDepth) {
        const Index depth = std::min(kDepth, in_channels_ - k), size = depth * width;
        const float* in = spectra + (point + 1) * kLine + spectrum_offset(k);
        const float* next = weights + size;
        if (k + depth == in_channels_ && c + width == channels.end && point + 1 < kPoints) {
          next = packed.panel(point + 1, channels.begin);
        }
        const PrefetchRange next_weights{
            next, next + std::min<Index>(std::max(size, depth * kLine), packed_end - next)};
        PrefetchRange& upcoming = first_with(prefetches, depth * kLine / 2);
        with_constant<kBlockVecs>(width / kLanes, [&](auto vecs) DF_LAMBDA {
          multiply_panel<vecs>(in + tiles.begin * stride_, out + tiles.begin * stride_, stride_,
                               tiles.size(), weights, depth, k > 0, next_weights, upcoming);
        });
        weights += size;
      }
    }
  }
}

}  // namespace df
