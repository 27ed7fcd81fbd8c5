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
  const Geometry& geometry = op.geometry;
  const ParameterState learned = op.weight;
  const Index ins = std::min(in.end, geometry.in_channels) - in.begin, width = out.size();
  const Index outs = std::min(out.end, geometry.out_channels) - out.begin;
  const Index taps = geometry.taps();
  const Index stride = taps * geometry.in_channels, corner = out.begin * stride + taps * in.begin;
  const Index padded = geometry.out_padded(), tap_size = geometry.in_padded() * padded;
  const int planes = !apply_ ? 1 : learned.direction ? 2 : 3;
  alignas(64) float values[kBlockIn * kTaps * kBlockOut];  // laid out as the gradient is
  if (apply_) {
    if (outs < width) std::fill_n(values, taps * ins * width, 0.0f);
    transpose(&learned.value[corner], stride, values, width, outs, taps * ins);
  }
  for (Index tap = 0; tap < taps; ++tap) {
    for (Index k = 0; k < ins; ++k) {
      float* state = &learned.state[tap * tap_size + (in.begin + k) * padded + out.begin];
      for (Index c = 0; c < outs; c += kLanes) {
        // These short runs come from main memory, and the hardware does not see them coming.
        for (int plane = 0; tap + 1 < taps && c % kLine == 0 && plane < planes; ++plane) {
          __builtin_prefetch(state + c + (taps * plane + 1) * tap_size, 1, 2);
        }
        take_vector(learned, gradient ? load(gradient + (taps * k + tap) * line + c) : Vec{},
                    state + c, taps * tap_size, values + (taps * k + tap) * width + c,
                    corner + c * stride + taps * k + tap, stride);
      }
    }
  }
  const Span<float>& result = learned.direction ? learned.direction : learned.value;
  if (apply_) transpose(values, width, &result[corner], stride, taps * ins, outs);
}

}  // namespace df
