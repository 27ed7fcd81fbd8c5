#include "winograd/wgrad_int16.h"

namespace df {
namespace {

// One point's sums are [input channel][output channel]. The line to spare spreads the cache sets.
constexpr Index kSums = kLine * kSlice + kLine;

// Returns the size of a line's steps and pairs at one point.
constexpr Index point_size(Index tiles) { return (1 + ceil_div(tiles, 2)) * kLine; }

// Rounds a line of 16 channels at one point.
DF_INLINE void round_line(const float* in, Index stride, Index tiles, Pair* out) {
  constexpr int kVecs = kLine / kLanes;
  Vec squares[2][kVecs] = {}, inverses[kVecs];
  const auto each_pair = [&](const auto& body) DF_LAMBDA {
    const float* at = in;
    for (Index pair = 0; pair < tiles / 2; ++pair, at += 2 * stride) {
      DF_UNROLL for (int v = 0; v < kVecs; ++v) {
        body(pair, v, at, load(at + v * kLanes), load(at + stride + v * kLanes));
      }
    }
    if (tiles % 2 == 0) return;
    DF_UNROLL for (int v = 0; v < kVecs; ++v) body(tiles / 2, v, at, load(at + v * kLanes), Vec{});
  };
  each_pair([&](Index, int v, const float*, Vec first, Vec second)
                DF_LAMBDA { squares[0][v] += first * first, squares[1][v] += second * second; });
  DF_UNROLL for (int v = 0; v < kVecs; ++v) {
    const Vec step = step_for(squares[0][v] + squares[1][v], tiles + 1);
    std::memcpy(out + v * kLanes, &step, sizeof step), inverses[v] = 1 / step;
  }
  each_pair([&](Index pair, int v, const float* at, Vec first, Vec second) DF_LAMBDA {
    // These lines belong to the next point.
    if (v == 0) __builtin_prefetch(at + kLine), __builtin_prefetch(at + stride + kLine);
    store_pairs(out + (1 + pair) * kLine + v * kLanes, first * inverses[v], second * inverses[v]);
  });
}

// Describes the product of a line of input channels and a panel of output channels, at one point.
struct PairOperands {
  const Pair *input, *grad_outputs;
  Index line_size, depth, width;
  float* sums;
};

// Takes `Lines` input channels from `first` on, and prefetches a line from `ahead` for each pair.
template <int Lines, int Vecs, bool Vnni>
DF_INLINE void correlate_some(const PairOperands& product, int first, const void* ahead) {
  IntegerBlock<Lines, Vecs, Vnni> block;
  const auto offset = [&](int c) DF_LAMBDA { return c / kLine * product.line_size + c % kLine; };
  const Pair *left = product.input + first, *right = product.grad_outputs;
#pragma GCC unroll 1
  for (Index i = kLine; i <= product.depth * kLine; i += kLine) {
    __builtin_prefetch(static_cast<const float*>(ahead) + i - kLine, 0, 2);
    block.add_outer_product(left + i, 1, [&](int c) DF_LAMBDA { return right + offset(c) + i; });
  }
  float* sums = product.sums + first * product.width;
  forget(sums);
  block.finish([&](int line) DF_LAMBDA { return Vec(left[line] + Pairs{}); },
               [&](int c) DF_LAMBDA { return Vec(load_pairs(right + offset(c))); },
               [&](int line, int c, Vec value)
                   DF_LAMBDA { store(sums + line * product.width + c, value); });
}

// Takes a line of 16 input channels, as 6 + 5 + 5.
template <int Vecs, bool Vnni>
__attribute__((noinline)) void correlate_pairs(const PairOperands& product, const Pair* next,
                                               Prefetches& prefetches) {
  const auto soon = [&]() DF_LAMBDA -> const void* {
    const Index size = product.depth * kLine;
    const float* lines = take(first_with(prefetches, size), size);
    return lines ? static_cast<const void*>(lines) : product.input;  // which is in cache
  };
  correlate_some<6, Vecs, Vnni>(product, 0, soon());
  correlate_some<5, Vecs, Vnni>(product, 6, next);
  correlate_some<5, Vecs, Vnni>(product, 11, soon());
}

}  // namespace

IntegerWgrad::IntegerWgrad(Call& call, const Tiles& grid, Index in_block, Index, Index)
    : grid_(grid),
      stride_(spectrum_size(kChunk) | kLine),  // odd lines: tiles use all cache sets
      line_size_(kPoints * point_size(kBatch) | kLine),
      floats_(call.scratch_per_thread(std::max(kBatch * stride_, kPoints * kSums))),
      rounded_(call.scratch_per_thread<Pair>((kSlice + in_block) / kLine * line_size_)) {}

void IntegerWgrad::round_lines(const TileOrder& order, const float* spectra, Index channels,
                               Lines lines) const {
  for (Index c = 0; c < channels; c += kLine) {
    Pair* out = lines.from(c).data;
    for (Index point = 0; point < kPoints; ++point) {
      const Range tiles = order.places_needing(point);
      round_line(spectra + tiles.begin * stride_ + spectrum_offset(c) + point * kLine, stride_,
                 tiles.size(), out);
      out += point_size(tiles.size());
    }
  }
}

void IntegerWgrad::multiply(const TileOrder& order, Lines input, Lines grad_outputs, Index width,
                            float* sums, Prefetches& prefetches) {
  for (Index point = 0, at = 0; point < kPoints; ++point, sums += kSums) {
    const Index tiles = order.places_needing(point).size(), next = at + point_size(tiles);
    for (Index c = 0; c < width; c += kPanel) {
      const PairOperands product{input.data + at,
                                 grad_outputs.from(c).data + at + c % kLine,
                                 grad_outputs.size,
                                 ceil_div(tiles, 2),
                                 width,
                                 sums + c};
      with_vnni([&](auto vnni) DF_LAMBDA {
        with_constant<kBlockVecs>((width - c) / kLanes, [&](auto vecs) DF_LAMBDA {
          correlate_pairs<vecs, vnni>(product, input.data + next, prefetches);
        });
      });
    }
    at = next;
  }
}

void IntegerWgrad::transform_back(const float* sums, Index width, bool resume, float* taps,
                                  Index outs) {
  for (Index k = 0; k < kLine; ++k, taps += kTaps * outs) {
    for (Index c = 0; c < width; c += kLanes, sums += kLanes) {
      winograd::transform<winograd::Gt>(
          [&](int y, int x) DF_LAMBDA { return load(sums + (y * kPatch + x) * kSums); },
          [&](int y, int x, Vec v) DF_LAMBDA {
            float* tap = taps + (3 * y + x) * outs + c;
            __builtin_prefetch(tap + kTaps * outs, 1);
            store(tap, resume ? load(tap) + v : v);
          });
    }
  }
}

}  // namespace df
