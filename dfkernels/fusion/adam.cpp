#include "fusion/adam.h"

#include "fusion/draws.h"
#include "machine/transpose.h"

namespace df {

Vec Adam::mismatch(const ParameterState& learned, Index place, Index stride) const {
  Vec factor = broadcast(1);
  for (int lane = 0; lane < kLanes; ++lane) {
    factor[lane] += float(learned.noise) * draw_noise(learned.key, step_, place + lane * stride);
  }
  return factor;
}

void Adam::take_weights(const Parameters& op, const float* gradient, Index line, Range in,
                        Range out) const {
  const LayerShape& shape = op.shape;
  const ParameterState learned = op.weight;
  const Index ins = std::min(in.end, shape.in_channels) - in.begin, width = out.size();
  const Index outs = std::min(out.end, shape.out_channels) - out.begin;
  const Index stride = 9 * shape.in_channels, corner = out.begin * stride + 9 * in.begin;
  const Index padded = shape.out_padded(), tap_size = shape.in_padded() * padded;
  const int planes = !apply_ ? 1 : learned.direction ? 2 : 3;
  alignas(64) float values[kBlockIn * 9 * kBlockOut];  // laid out as the gradient is
  if (learned.grad) {
    for (Index i = 0; i < 9 * ins; ++i) {
      for (Index c = 0; c < outs; c += kLanes)
        store(values + i * width + c, scale_ * load(gradient + i * line + c));
    }
    return transpose(values, width, &learned.grad[corner], stride, 9 * ins, outs);
  }
  if (apply_) {
    if (outs < width) std::fill_n(values, 9 * ins * width, 0.0f);
    transpose(&learned.value[corner], stride, values, width, outs, 9 * ins);
  }
  for (Index tap = 0; tap < 9; ++tap) {
    for (Index k = 0; k < ins; ++k) {
      float* state = &learned.state[tap * tap_size + (in.begin + k) * padded + out.begin];
      for (Index c = 0; c < outs; c += kLanes) {
        // These short runs come from main memory, and the hardware does not see them coming.
        for (int plane = 0; tap < 8 && c % kLine == 0 && plane < planes; ++plane) {
          __builtin_prefetch(state + c + (9 * plane + 1) * tap_size, 1, 2);
        }
        take_vector(learned, gradient ? load(gradient + (9 * k + tap) * line + c) : Vec{},
                    state + c, 9 * tap_size, values + (9 * k + tap) * width + c,
                    corner + c * stride + 9 * k + tap, stride);
      }
    }
  }
  const Span<float>& result = learned.direction ? learned.direction : learned.value;
  if (apply_) transpose(values, width, &result[corner], stride, 9 * ins, outs);
}

}  // namespace df
