#include "winograd/packed.h"

#include "machine/registers.h"
#include "machine/transpose.h"

namespace df {
namespace {

constexpr Index kBlock = 1024 / kPanel;  // input channels in a task: 4 KB of each point's

}  // namespace

PackedWeights::PackedWeights(const LayerShape& shape, const float* weight, bool transposed,
                             Call& call)
    : call_(call),
      weight_(weight),
      transposed_(transposed),
      from_(transposed ? Side{shape.out_channels, shape.out_padded()}
                       : Side{shape.in_channels, shape.in_padded()}),
      to_(transposed ? Side{shape.in_channels, shape.in_padded()}
                     : Side{shape.out_channels, shape.out_padded()}),
      point_size_(from_.padded * to_.padded + kLine),  // the 36 points fall on different cache sets
      packed_(call.scratch(kPoints * point_size_)) {}

void PackedWeights::pack() const {
  const Index blocks = ceil_div(from_.padded, kBlock), panels = ceil_div(to_.padded, kPanel);
  call_.parallel_for(panels * blocks, [&](Index task, int) {
    // Neighbouring tasks read neighbouring weights.
    const Index block = transposed_ ? task / panels : task % blocks;
    const Index panel = transposed_ ? task % panels : task / blocks;
    pack_block({block * kBlock, std::min((block + 1) * kBlock, from_.padded)}, panel * kPanel);
  });
}

void PackedWeights::pack_block(Range in, Index first_out) const {
  const Index width = std::min(kPanel, to_.padded - first_out);
  const Index real_in = std::min(in.end, from_.real) - in.begin;
  const Index real_out = std::min(width, to_.real - first_out);
  alignas(64) float taps[kBlock * 9 * kPanel];  // [input channel][tap][channel of the panel]
  if (real_in < in.size() || real_out < width) std::fill_n(taps, in.size() * 9 * kPanel, 0.0f);
  if (transposed_) {
    for (Index k = 0; k < real_in; ++k) {
      const float* from = weight_ + ((in.begin + k) * to_.real + first_out) * 9;
      transpose(from, 9, taps + k * 9 * kPanel, kPanel, real_out, 9);
    }
  } else {
    const float* from = weight_ + (first_out * from_.real + in.begin) * 9;
    transpose(from, 9 * from_.real, taps, kPanel, real_out, 9 * real_in);
  }
  float* out = panel(0, first_out) + in.begin * width;
  const Index step = transposed_ ? -kPanel : kPanel, point_size = point_size_;
  for (Index k = 0; k < in.size(); ++k) {
    const float* first_tap = taps + (9 * k + 8 * transposed_) * kPanel;
    for (Index c = 0; c < width; c += kLanes, out += kLanes) {
      winograd::transform<winograd::G>(
          [&](int y, int x) DF_LAMBDA { return load(first_tap + step * (3 * y + x) + c); },
          [&](int y, int x, Vec v) DF_LAMBDA { store(out + (y * kPatch + x) * point_size, v); });
    }
  }
}

}  // namespace df
