// Where a gradient ends: added to that of the batch's earlier chunks and, on the last, to Adam.
#pragma once

#include <algorithm>

#include "machine/vector.h"
#include "stages/draws.h"

namespace df {

class Adam {
 public:
  Adam(const Clock& clock, float scale, bool accumulate, bool apply)
      : step_(std::uint32_t(clock.step[0])),
        scale_(scale),
        step_size_(clock.rate[0]),
        correction_(clock.rate[1]),
        lr_(clock.rate[2]),
        accumulate_(accumulate),
        apply_(apply) {}
  explicit Adam(const Update& op) : Adam(op.clock, float(op.scale), op.accumulate, op.apply) {}

  // Takes the gradient of `count` values, `stride` apart from value_index on. Their state is
  // contiguous from state_index on. Lanes past `count` are ignored.
  DF_INLINE void take(const Learned& learned, Vec gradient, Index state_index, Index value_index,
                      Index stride, Index count) const {
    const Index plane = learned.state.count / 3;
    float* state = learned.state.data + state_index;
    if (count <= 0) return;
    Vec mismatch = broadcast(1);
    for (Index lane = 0; apply_ && learned.noise && lane < std::min<Index>(count, kLanes); ++lane) {
      const float noise = draw_noise(learned.key, step_, value_index + lane * stride);
      mismatch[lane] += float(learned.noise) * noise;
    }
    if (count >= kLanes) {
      float* values = &learned.value[value_index];
      return take_whole(learned, gradient, mismatch, state, plane, values, stride);
    }
    float part[4 * kLanes] = {};  // a whole vector's worth of state, then of values
    const auto each = [&](const auto& move) {
      for (Index lane = 0; lane < count; ++lane) {
        for (int i = 0; i < 3; ++i) move(part[i * kLanes + lane], state[i * plane + lane]);
        move(part[3 * kLanes + lane], learned.value[value_index + lane * stride]);
      }
    };
    each([](float& copy, float original) { copy = original; });
    take_whole(learned, gradient, mismatch, part, kLanes, part + 3 * kLanes, 1);
    each([](float copy, float& original) { original = copy; });
  }

 private:
  static constexpr float kOneMinusBeta1 = 0.1f, kOneMinusBeta2 = 0.001f, kEpsilon = 1e-8f;

  DF_INLINE void take_whole(const Learned& learned, Vec gradient, Vec mismatch, float* state,
                            Index plane, float* values, Index stride) const {
    gradient *= scale_;
    if (accumulate_) gradient += load(state);
    if (!apply_) return store(state, gradient);
    gradient *= mismatch;
    Vec mean = load(state + plane), square = load(state + 2 * plane);
    mean += kOneMinusBeta1 * (gradient - mean);
    square += kOneMinusBeta2 * (gradient * gradient - square);
    store(state + plane, mean), store(state + 2 * plane, square);
    const float share = float(learned.lr_scale), keep = 1 - lr_ * float(learned.decay);
    const Vec change = share * step_size_ * mean / (sqrt(square) * correction_ + kEpsilon);
    for (int lane = 0; lane < kLanes; ++lane) {
      state[lane] = values[lane * stride];  // kept, in case a higher layer's loss is not finite
      values[lane * stride] = keep * state[lane] - change[lane];
    }
  }

  const std::uint32_t step_;
  const float scale_, step_size_, correction_, lr_;
  const bool accumulate_, apply_;
};

// The gradient of output channels [c, c + kLanes) of one tap and input channel of the weight.
DF_INLINE void take_weight(const Parameters& op, const Adam& adam, Vec gradient, Index tap,
                           Index in, Index c) {
  const LayerShape& shape = op.shape;
  adam.take(op.weight, gradient, (tap * shape.in_padded() + in) * shape.out_padded() + c,
            (c * shape.in_channels + in) * 9 + tap, 9 * shape.in_channels, shape.out_channels - c);
}

DF_INLINE void take_bias(const Parameters& op, const Adam& adam, Vec gradient, Index c) {
  adam.take(op.bias, gradient, c, c, 1, op.shape.out_channels - c);
}

// Moves the running statistics towards `moments`, which then keep the old ones.
inline void move_running_statistics(const Parameters& op) {
  constexpr float kMomentum = 0.1f;  // as nn.BatchNorm2d
  float* moment = op.moments.data;
  for (const Span<float>& running : {op.running_mean, op.running_var}) {
    for (Index c = 0; c < running.count; ++c, ++moment) {
      const float old = running[c];
      running[c] += kMomentum * (*moment - old);
      *moment = old;
    }
  }
}

}  // namespace df
