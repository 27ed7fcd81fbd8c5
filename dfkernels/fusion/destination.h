// Sends the blocks of a wgrad where they go: to plain tensors, or into the optimiser.
#pragma once

#include "fusion/adam.h"
#include "machine/transpose.h"

namespace df {

// Takes a block of the gradient that is no larger than Adam's, and laid out as it takes one.
inline void send_weights(const Update& op, const float* gradient, Index line, Range weights,
                         Range out) {
  if (op.optimiser) {
    const Adam adam(op.optimiser, float(op.scale));
    return adam.take_weights(op.optimiser.parameters, gradient, line, weights, out);
  }
  const Index stride = op.geometry.filter_size();
  const Index lines = std::min(weights.end, stride) - weights.begin;
  const Index outs = std::min(out.end, op.geometry.out_channels) - out.begin;
  alignas(64) float scaled[Adam::kBlockWeights * Adam::kBlockOut];
  for (Index i = 0; i < lines; ++i) {
    for (Index c = 0; c < outs; c += kLanes) {
      store(scaled + i * out.size() + c, float(op.scale) * load(gradient + i * line + c));
    }
  }
  float* corner = &op.gradients.weight[out.begin * stride + weights.begin];
  transpose(scaled, out.size(), corner, stride, lines, outs);
}

// Sends on any number of weights, block by block. of_weight(weight)(channel) gives their gradient.
template <class OfWeight>
void gather_weights(const Update& op, Range weights, Range out, const OfWeight& of_weight) {
  alignas(64) float block[Adam::kBlockWeights * Adam::kBlockOut];
  for (Index first = weights.begin; first < weights.end; first += Adam::kBlockWeights) {
    const Range some{first, std::min(first + Adam::kBlockWeights, weights.end)};
    float* to = block;
    for (Index weight = some.begin; weight < some.end; ++weight) {
      const auto gradient = of_weight(weight);
      for (Index c = out.begin; c < out.end; c += kLanes, to += kLanes) store(to, gradient(c));
    }
    send_weights(op, block, out.size(), some, out);
  }
}

// Adds the pixels of values[pixel][channel] to each channel's sum, as the bias's gradient needs.
inline void add_pixels(const float* values, Index pixels, Index channels, float* sums) {
  for_channels(channels, [&](Index c, auto vecs) DF_LAMBDA {
    constexpr int kVecs = decltype(vecs)::value;
    Vec sum[kVecs] = {};
    for (const float* p = values + c; p < values + pixels * channels; p += channels) {
      DF_UNROLL for (int v = 0; v < kVecs; ++v) sum[v] += load(p + v * kLanes);
    }
    DF_UNROLL for (int v = 0; v < kVecs; ++v)
        store(sums + c + v * kLanes, load(sums + c + v * kLanes) + sum[v]);
  });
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
