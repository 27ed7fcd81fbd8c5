// Accumulates a gradient over a batch's micro-batches and, after the last, steps Adam or Muon's
// momentum. A parameter without a state takes a step of plain gradient descent at once.
#pragma once

#include <algorithm>

#include "call/checks.h"
#include "machine/vector.h"

namespace df {

class Adam {
 public:
  Adam(const StepState& step_state, float scale, bool accumulate, bool apply)
      : step_(std::uint32_t(step_state.step[0])),
        scale_(scale),
        step_size_(step_state.rate[0]),
        correction_(step_state.rate[1]),
        lr_(step_state.rate[2]),
        accumulate_(accumulate),
        apply_(apply) {}
  Adam(const Optimiser& optimiser, float scale)
      : Adam(optimiser.parameters.step_state, scale, optimiser.accumulate, optimiser.apply) {}

  // Takes the gradient of up to `count` values from `index` on, whose state is laid out as they
  // are.
  DF_INLINE void take(const ParameterState& learned, Vec gradient, Index index, Index count) const {
    const Index plane = learned.state.count / 3;
    float *state = learned.state ? &learned.state[index] : nullptr, *values = &learned.value[index];
    if (count >= kLanes) return take_vector(learned, gradient, state, plane, values, index, 1);
    float part[4 * kLanes] = {};  // a whole vector's worth of state, then of values
    const auto each = [&](const auto& move) {
      for (Index lane = 0; lane < count; ++lane) {
        for (int i = 0; state && i < 3; ++i) move(part[i * kLanes + lane], state[i * plane + lane]);
        move(part[3 * kLanes + lane], values[lane]);
      }
    };
    each([](float& copy, float original) { copy = original; });
    take_vector(learned, gradient, part, kLanes, part + 3 * kLanes, index, 1);
    each([](float copy, float& original) { original = copy; });
  }

  // Takes gradient[weight of a filter][output channel] of a block of the weight, or none. Its lines
  // of output channels are `line` apart. A filter's weights are numbered (input channel, tap).
  static constexpr Index kBlockWeights = kSmall ? 36 : 144, kBlockOut = kSmall ? 8 : 64;
  void take_weights(const Parameters& op, const float* gradient, Index line, Range weights,
                    Range out) const;

 private:
  static constexpr float kOneMinusBeta1 = 0.1f, kOneMinusBeta2 = 0.001f, kEpsilon = 1e-8f;

  // The lanes' places in the parameter, which fix their noise, are `stride` apart from `place` on.
  DF_INLINE void take_vector(const ParameterState& learned, Vec gradient, float* state, Index plane,
                             float* values, Index place, Index stride) const {
    gradient *= scale_;
    if (!learned.state)
      return store(values, load(values) - lr_ * float(learned.lr_scale) * gradient);
    if (accumulate_) gradient += load(state);
    if (!apply_) return store(state, gradient);
    if (learned.noise) gradient *= mismatch(learned, place, stride);
    const Vec old = load(values);
    store(state, old);  // kept, in case a higher layer's loss is not finite
    if (learned.direction) {
      const Vec momentum = float(learned.momentum) * load(state + plane) + gradient;
      store(state + plane, momentum);
      return store(values, gradient + float(learned.momentum) * momentum);
    }
    Vec mean = load(state + plane), square = load(state + 2 * plane);
    mean += kOneMinusBeta1 * (gradient - mean);
    square += kOneMinusBeta2 * (gradient * gradient - square);
    store(state + plane, mean), store(state + 2 * plane, square);
    const float share = float(learned.lr_scale), keep = 1 - lr_ * float(learned.decay);
    const Vec change = share * step_size_ * mean / (sqrt(square) * correction_ + kEpsilon);
    store(values, keep * old - change);
  }

  Vec mismatch(const ParameterState& learned, Index place, Index stride) const;

  const std::uint32_t step_;
  const float scale_, step_size_, correction_, lr_;
  const bool accumulate_, apply_;
};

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
