// Sends the blocks of a wgrad where they go: to plain tensors, or into the optimiser.
#pragma once

#include "fusion/adam.h"
#include "machine/transpose.h"

namespace df {

// Takes gradient[input channel][tap][output channel] of a block that is no larger than Adam's. Its
// lines of output channels are `line` apart.
inline void send_weights(const Update& op, const float* gradient, Index line, Range in, Range out) {
  if (op.optimiser) {
    const Adam adam(op.optimiser, float(op.scale));
    return adam.take_weights(op.optimiser.parameters, gradient, line, in, out);
  }
  const Geometry& geometry = op.geometry;
  const Index stride = geometry.taps() * geometry.in_channels;
  const Index lines = geometry.taps() * (std::min(in.end, geometry.in_channels) - in.begin);
  const Index outs = std::min(out.end, geometry.out_channels) - out.begin;
  alignas(64) float scaled[Adam::kBlockIn * kTaps * Adam::kBlockOut];
  for (Index i = 0; i < lines; ++i) {
    for (Index c = 0; c < outs; c += kLanes) {
      store(scaled + i * out.size() + c, float(op.scale) * load(gradient + i * line + c));
    }
  }
  float* corner = &op.gradients.weight[out.begin * stride + geometry.taps() * in.begin];
  transpose(scaled, out.size(), corner, stride, lines, outs);
}

// Takes the bias's gradient for the channels from c on.
inline void send_bias(const Update& op, Vec gradient, Index c) {
  const Index count = std::min<Index>(op.geometry.out_channels - c, kLanes);
  if (count <= 0) return;
  if (op.optimiser) {
    const Adam adam(op.optimiser, float(op.scale));
    return adam.take(op.optimiser.parameters.bias, gradient, c, count);
  }
  for (Index lane = 0; lane < count; ++lane) {
    op.gradients.bias[c + lane] = float(op.scale) * gradient[lane];
  }
}

}  // namespace df
