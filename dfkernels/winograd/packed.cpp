#include "winograd/packed.h"

#include <algorithm>

#include "machine/transpose.h"

namespace df {
namespace {

constexpr Index kBlock = 1024 / kPanel;  // input channels in a piece: 4 KB of each point's

}  // namespace

Index Packed::pieces() const {
  return ceil_div(weights.ins_padded(), kBlock) * ceil_div(channels.size(), kPanel);
}

void Packed::pack(Index piece) const {
  // Neighbouring pieces read neighbouring weights.
  const Index blocks = ceil_div(weights.ins_padded(), kBlock), panels = pieces() / blocks;
  const Index block = weights.transposed ? piece / panels : piece % blocks;
  const Index first_out =
      channels.begin + (weights.transposed ? piece % panels : piece / blocks) * kPanel;
  const Range in{block * kBlock, std::min((block + 1) * kBlock, weights.ins_padded())};
  const Index width = std::min(kPanel, channels.end - first_out);
  const Index real_in = std::min(in.end, weights.ins()) - in.begin;
  const Index real_out = std::min(width, weights.outs() - first_out);
  alignas(64) float taps[kBlock * 9 * kPanel];  // [input channel][tap][channel of the panel]
  if (real_in < in.size() || real_out < width) std::fill_n(taps, in.size() * 9 * kPanel, 0.0f);
  if (weights.transposed) {
    for (Index k = 0; k < real_in; ++k) {
      const float* from = weights.values + ((in.begin + k) * weights.outs() + first_out) * 9;
      transpose(from, 9, taps + k * 9 * kPanel, kPanel, real_out, 9);
    }
  } else {
    const float* from = weights.values + (first_out * weights.ins() + in.begin) * 9;
    transpose(from, 9 * weights.ins(), taps, kPanel, real_out, 9 * real_in);
  }
  const Vec size = broadcast(weights.magnitude);
  for (Index i = 0; weights.magnitude && i < in.size() * 9 * kPanel; i += kLanes) {
    const Vec tap = load(taps + i);
    store(taps + i, tap > 0 ? size : tap < 0 ? -size : tap);
  }
  float* out = panel(0, first_out) + in.begin * width;
  const Index step = weights.transposed ? -kPanel : kPanel, stride = point_size();
  for (Index k = 0; k < in.size(); ++k) {
    const float* first_tap = taps + (9 * k + 8 * weights.transposed) * kPanel;
    for (Index c = 0; c < width; c += kLanes, out += kLanes) {
      winograd::transform<winograd::G>(
          [&](int y, int x) DF_LAMBDA { return load(first_tap + step * (3 * y + x) + c); },
          [&](int y, int x, Vec v) DF_LAMBDA { store(out + (y * kPatch + x) * stride, v); });
    }
  }
}

}  // namespace df
