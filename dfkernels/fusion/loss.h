// Computes an image's loss at one layer, and its gradient.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "api.h"

namespace df {

// Holds a penalty on how far one goodness falls short of another, and its derivative.
struct Penalty {
  float value, slope;
};

inline Penalty hinge(float x) { return {std::max(x, 0.0f), float(x > 0)}; }

inline Penalty softplus(float x, float steepness = 1) {
  x *= steepness;
  return {std::max(x, 0.0f) + std::log1p(std::exp(-std::abs(x))), steepness / (1 + std::exp(-x))};
}

inline void take_embedded_loss(const Forward& op, Index image) {
  const Objective& objective = op.objective;
  const float *goodness = &op.goodness[image * op.micro_batch.rows],
              *end = goodness + op.micro_batch.rows;
  const float* hardest = std::max_element(goodness + 1, end);  // the first of equals
  const float share = objective.mean ? 1 / float(op.micro_batch.rows - 1) : 1;
  const float negative =
      objective.mean ? share * std::accumulate(goodness + 1, end, 0.0f) : *hardest;
  const float positive = goodness[0], constant = float(objective.constant);

  Penalty up, down;  // the penalties on the positive and on the negative
  if (objective.kind == Objective::Kind::kThreshold) {
    up = softplus(constant - positive), down = softplus(negative - constant);
  } else {
    up = objective.kind == Objective::Kind::kMargin ? hinge(constant + negative - positive)
                                                    : softplus(negative - positive, constant);
    down = {0, up.slope};  // one penalty does both
  }
  op.loss[image] = up.value + down.value + float(objective.reg) * negative;
  op.hardest[image] = std::int32_t(hardest - goodness);
  op.grad_energy[2 * image] = -up.slope;
  op.grad_energy[2 * image + 1] = share * (down.slope + float(objective.reg));
}

inline void take_anchored_loss(const Forward& op, Index image) {
  const Index classes = op.anchoring.classes, label = op.anchoring.labels[image];
  const float *goodness = &op.goodness[image * classes], constant = float(op.objective.constant);
  float* grad_goodness = &op.anchoring.grad_goodness[image * classes];
  if (op.objective.kind == Objective::Kind::kMargin) {
    Index hardest = label == 0;
    for (Index k = 0; k < classes; ++k) {
      if (k != label && goodness[k] > goodness[hardest]) hardest = k;
    }
    const Penalty penalty = hinge(constant + goodness[hardest] - goodness[label]);
    std::fill_n(grad_goodness, classes, 0.0f);
    op.loss[image] = penalty.value, grad_goodness[hardest] = penalty.slope,
    grad_goodness[label] = -penalty.slope;
    return;
  }
  const float largest = *std::max_element(goodness, goodness + classes);
  double total = 0, gaps = 0;
  for (Index k = 0; k < classes; ++k) {
    total += grad_goodness[k] = std::exp(goodness[k] - largest);
    gaps += largest - goodness[k];
  }
  const double spread = constant / double(classes), kept = 1 - constant;  // the smoothed target
  op.loss[image] = float(std::log(total) + kept * (largest - goodness[label]) + spread * gaps);
  for (Index k = 0; k < classes; ++k) {
    grad_goodness[k] = float(grad_goodness[k] / total - spread - (k == label ? kept : 0));
  }
}

}  // namespace df
