#include "winograd/packed.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "machine/transpose.h"

namespace df {
namespace {

constexpr Index kBlock = 1024 / kPanel;  // input channels in a piece: 4 KB of each point's

// Each point of G g Gt is the dot product of g with a fixed vector. These are their lengths.
const auto kGains = [] {
  using namespace winograd;
  const float at_a = ga * std::sqrt(1 + a2 + a2 * a2), at_b = gb * std::sqrt(1 + b2 + b2 * b2);
  const float lines[kPatch] = {g0, at_a, at_a, at_b, at_b, 1};
  std::array<float, round_up(kPoints, kLine)> gains{};
  for (int p = 0; p < kPoints; ++p) gains[p] = std::abs(lines[p / kPatch] * lines[p % kPatch]);
  return gains;
}();

const auto kInverseGains = [] {
  std::array<float, kPoints> inverses;
  for (int p = 0; p < kPoints; ++p) inverses[p] = 1 / kGains[p];
  return inverses;
}();

float sum_squares(const float* values, Index count) {
  Vec sums[4] = {};
  Index i = 0;
  for (; i + 4 * kLanes <= count; i += 4 * kLanes) {
    DF_UNROLL for (int v = 0; v < 4; ++v) {
      sums[v] += load(values + i + v * kLanes) * load(values + i + v * kLanes);
    }
  }
  const float whole = sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
  return std::inner_product(values + i, values + count, values + i, whole);
}

}  // namespace

void Weights::measure_steps(Index first, float* steps) const {
  const Index real = std::min(kLine, outs() - first);
  alignas(64) float squares[kLine] = {}, by_tap[kTaps * kLine] = {};
  if (magnitude) {
    std::fill_n(squares, real, float(kTaps * ins()) * magnitude * magnitude);
  } else if (transposed) {
    for (Index k = 0; k < ins(); ++k) {
      const float* taps = values + (k * outs() + first) * kTaps;
      for (Index i = 0; i < kTaps * real; ++i) by_tap[i] += taps[i] * taps[i];
    }
    for (Index i = 0; i < kTaps * real; ++i) squares[i / kTaps] += by_tap[i];
  } else {
    for (Index c = 0; c < real; ++c) {
      squares[c] = sum_squares(values + (first + c) * ins() * kTaps, ins() * kTaps);
    }
  }
  for (Index c = 0; c < kLine; c += kLanes)
    store(steps + c, step_for(load(squares + c), kTaps * ins()));
}

const float* Packed::gains() { return kGains.data(); }

Index Packed::pieces() const {
  return ceil_div(weights.ins_padded(), kBlock) * ceil_div(channels.size(), kPanel);
}

void Packed::pack(Index piece, const float* steps) const {
  // Neighbouring pieces read neighbouring weights.
  const Index blocks = ceil_div(weights.ins_padded(), kBlock), panels = pieces() / blocks;
  const Index block = weights.transposed ? piece / panels : piece % blocks;
  const Index first_out =
      channels.begin + (weights.transposed ? piece % panels : piece / blocks) * kPanel;
  const Range in{block * kBlock, std::min((block + 1) * kBlock, weights.ins_padded())};
  const Index width = std::min(kPanel, channels.end - first_out);
  const Index real_in = std::min(in.end, weights.ins()) - in.begin;
  const Index real_out = std::min(width, weights.outs() - first_out);
  alignas(64) float taps[kBlock * kTaps * kPanel];  // [input channel][tap][channel of the panel]
  if (real_in < in.size() || real_out < width) std::fill_n(taps, in.size() * kTaps * kPanel, 0.0f);
  if (weights.transposed) {
    for (Index k = 0; k < real_in; ++k) {
      const float* from = weights.values + ((in.begin + k) * weights.outs() + first_out) * kTaps;
      transpose(from, kTaps, taps + k * kTaps * kPanel, kPanel, real_out, kTaps);
    }
  } else {
    const float* from = weights.values + (first_out * weights.ins() + in.begin) * kTaps;
    transpose(from, kTaps * weights.ins(), taps, kPanel, real_out, kTaps * real_in);
  }
  const Vec size = broadcast(weights.magnitude);
  for (Index i = 0; weights.magnitude && i < in.size() * kTaps * kPanel; i += kLanes) {
    const Vec tap = load(taps + i);
    store(taps + i, tap > 0 ? size : tap < 0 ? -size : tap);
  }
  float* out = panel(0, first_out) + (in.begin >> weights.rounded()) * width;
  const Index step = weights.transposed ? -kPanel : kPanel, stride = point_size();
  const auto transform = [&](Index k, Index c, Vec scale, const auto& write) DF_LAMBDA {
    const float* first_tap = taps + (kTaps * k + (kTaps - 1) * weights.transposed) * kPanel + c;
    winograd::transform<winograd::G>(
        [&](int y, int x) DF_LAMBDA { return scale * load(first_tap + step * (3 * y + x)); },
        [&](int y, int x, Vec v) DF_LAMBDA { write(y * kPatch + x, v); });
  };
  if (!weights.rounded()) {
    for (Index k = 0; k < in.size(); ++k) {
      for (Index c = 0; c < width; c += kLanes, out += kLanes) {
        transform(k, c, broadcast(1),
                  [&](int point, Vec v) DF_LAMBDA { store(out + point * stride, v); });
      }
    }
    return;
  }
  // What the next piece reads and what this one writes are too scattered for the hardware to see
  // them coming. The next piece has a run of weights for each of the tensor's leading channels.
  const Index apart = kTaps * weights.geometry.in_channels,
              lines = kTaps * (weights.transposed ? kPanel : kBlock) / kLine;
  const float* next =
      weights.values + (weights.transposed ? in.begin * apart + kTaps * (first_out + kPanel)
                                           : first_out * apart + kTaps * in.end);
  Index line = 0;
  Pair* pairs = reinterpret_cast<Pair*>(out);
  for (Index k = 0; k < in.size(); k += 2) {
    for (Index c = 0; c < width; c += kLanes, pairs += kLanes) {
      for (int i = 0; i < 2 * kTaps * kLanes; i += kLine) {
        __builtin_prefetch(next + line * kLine, 0, 2);
        if (++line == lines) line = 0, next += apart;
      }
      const Vec inverse = 1 / load(steps + first_out + c);
      Vec first[kPoints];
      transform(k, c, inverse, [&](int point, Vec v) DF_LAMBDA { first[point] = v; });
      transform(k + 1, c, inverse, [&](int point, Vec v) DF_LAMBDA {
        __builtin_prefetch(pairs + point * stride + 4 * kLine, 1, 2);
        store_pairs(pairs + point * stride, first[point] * kInverseGains[point],
                    v * kInverseGains[point]);
      });
    }
  }
}

}  // namespace df
