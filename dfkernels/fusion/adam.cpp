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

void Adam::take_weights(const Parameters& op, const float* gradient, Index line, Range weights,
                        Range out) const {
  const Geometry& geometry = op.geometry;
  const ParameterState learned = op.weight;
  const Index taps = geometry.taps(), stride = geometry.filter_size(), width = out.size();
  const Index count = std::min(weights.end, stride) - weights.begin;
  const Index outs = std::min(out.end, geometry.out_channels) - out.begin;
  const Index corner = out.begin * stride + weights.begin;
  const Index padded = geometry.out_padded(), tap_size = geometry.packed_channels() * padded;
  const int planes = !learned.state ? 0 : !apply_ ? 1 : learned.direction ? 2 : 3;
  const bool moves = apply_ || !planes;
  if (outs <= 0) return;
  alignas(64) float values[kBlockWeights * kBlockOut];  // laid out as the gradient is
  if (moves) {
    if (outs < width) std::fill_n(values, count * width, 0.0f);
    transpose(&learned.value[corner], stride, values, width, outs, count);
  }
  for (Index first = 0; first < std::min(taps, count); ++first) {  // the state lies tap by tap
    const Index tap = (weights.begin + first) % taps, channel = (weights.begin + first) / taps;
    // These short runs come from main memory, and the hardware does not see them coming.
    const Index ahead = taps == 1 ? 4 * padded : tap_size;
    Index line_start = tap * tap_size + channel * padded + out.begin;
    for (Index k = first; k < count; k += taps, line_start += padded) {
      float* state = planes ? &learned.state[line_start] : values;  // any memory, if it is not used
      const bool more = taps == 1 ? k + 4 < count : tap + 1 < taps;
      for (Index c = 0; c < outs; c += kLanes) {
        for (int plane = 0; more && c % kLine == 0 && plane < planes; ++plane) {
          __builtin_prefetch(state + c + taps * plane * tap_size + ahead, 1, 2);
        }
        take_vector(learned, gradient ? load(gradient + k * line + c) : Vec{}, state + c,
                    taps * tap_size, values + k * width + c, corner + c * stride + k, stride);
      }
    }
  }
  const Span<float>& result = learned.direction ? learned.direction : learned.value;
  if (moves) transpose(values, width, &result[corner], stride, count, outs);
}

}  // namespace df
