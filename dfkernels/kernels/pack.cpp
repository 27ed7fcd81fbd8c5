// Brings a layer's weights from PyTorch's layout to the one its kernels read.
//
// First layer   [tap][input channel][output channel]
// Other layers  G g Gt, as convolution.h lays it out. The transposed form, for feedback, swaps
//               input and output channels and mirrors the taps.
#include "call/checks.h"
#include "machine/registers.h"
#include "winograd/convolution.h"

namespace df {
namespace {

void pack_first_layer(const Pack& op) {
  const LayerShape& shape = op.shape;
  float* packed = op.packed.data;
  for (Index tap = 0; tap < 9; ++tap) {
    for (Index in = 0; in < shape.in_channels; ++in) {
      for (Index out = 0; out < shape.out_padded(); ++out) {
        const bool real = out < shape.out_channels;
        *packed++ = real ? op.weight[(out * shape.in_channels + in) * 9 + tap] : 0;
      }
    }
  }
}

void pack(const Pack& op, Call& call) {
  const LayerShape& shape = op.shape;
  check(shape);
  check("weight", op.weight, {shape.out_channels, shape.in_channels, 9});
  check_packed({op.packed.data, op.packed.count, op.packed.type}, shape);
  if (!shape.index) return pack_first_layer(op);

  struct Side {
    Index real, padded, stride;
  } from{shape.in_channels, shape.in_padded(), 9},
      to{shape.out_channels, shape.out_padded(), 9 * shape.in_channels};
  if (op.transposed) std::swap(from, to);

  const Index lines = from.padded / kLine, point_size = from.padded * to.padded;
  call.parallel_for(ceil_div(to.padded, kPanel) * lines, [&](Index task, int) {
    const Index panel = task / lines * kPanel, first = task % lines * kLine;
    const Index width = std::min(kPanel, to.padded - panel);
    alignas(64) float taps[kLine][9][kPanel] = {};
    for (Index c = 0; c < std::min(width, to.real - panel); ++c) {
      for (Index k = 0; k < std::min(kLine, from.real - first); ++k) {
        const float* kernel = &op.weight[(panel + c) * to.stride + (first + k) * from.stride];
        DF_UNROLL for (int tap = 0; tap < 9; ++tap) taps[k][tap][c] = kernel[tap];
      }
    }
    float* out = op.packed.data + packed_offset(0, panel, from.padded, to.padded) + first * width;
    const Index first_tap = op.transposed ? 8 : 0, step = op.transposed ? -1 : 1;
    for (Index k = 0; k < kLine; ++k) {
      for (Index c = 0; c < width; c += kLanes, out += kLanes) {
        winograd::transform<winograd::G>(
            [&](int y, int x)
                DF_LAMBDA { return load(taps[k][first_tap + step * (3 * y + x)] + c); },
            [&](int y, int x, Vec v) DF_LAMBDA { store(out + (y * kPatch + x) * point_size, v); });
      }
    }
  });
}

}  // namespace
}  // namespace df

df::Index df_pack(const df::Pack* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::pack);
}
