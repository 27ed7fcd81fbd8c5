// Computes an image's loss at one layer, and its gradient, and selects its hardest rows.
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

inline void take_loss_over_rows(const Forward& op, Index image) {
  const Loss& loss = op.epilogue.loss;
  const float *goodness = &op.epilogue.goodness[image * op.micro_batch.rows],
              *end = goodness + op.micro_batch.rows;
  const float* hardest = std::max_element(goodness + 1, end);  // the first of equals
  const float share = loss.mean ? 1 / float(op.micro_batch.rows - 1) : 1;
  const float negative = loss.mean ? share * std::accumulate(goodness + 1, end, 0.0f) : *hardest;
  const float positive = goodness[0], constant = float(loss.constant);

  Penalty up, down;  // the penalties on the positive and on the negative
  if (loss.kind == LossKind::kThreshold) {
    up = softplus(constant - positive), down = softplus(negative - constant);
  } else {
    up = loss.kind == LossKind::kMargin ? hinge(constant + negative - positive)
                                        : softplus(negative - positive, constant);
    down = {0, up.slope};  // one penalty does both
  }
  loss.values[image] = up.value + down.value + float(loss.reg) * negative;
  loss.hardest[image] = std::int32_t(hardest - goodness);
  if (loss.selection) {
    const std::int64_t* kept = &loss.selection.kept[image * op.micro_batch.rows];
    loss.hardest_of_all[image] = std::int32_t(kept[hardest - goodness]);
  }
  float* grad_energy = &loss.grad_energy[image * op.micro_batch.rows];
  std::fill_n(grad_energy, op.micro_batch.rows, share * (down.slope + float(loss.reg)));
  grad_energy[0] = -up.slope;
}

// Each negative takes the place of its rank. A NaN ranks first, so that every place is filled.
inline void select_rows(const Forward& op, Index image) {
  const Selection& selection = op.epilogue.selection;
  const auto goodness = [&](Index row) {
    const float g = op.epilogue.goodness[image * selection.rows + row];
    return std::isnan(g) ? INFINITY : g;
  };
  for (Index row = 0; row < selection.rows; ++row) {
    Index place = row > 0;
    for (Index other = 1; row > 0 && other < selection.rows; ++other) {
      place += goodness(other) > goodness(row) || (goodness(other) == goodness(row) && other < row);
    }
    if (place < selection.count) selection.kept[image * selection.count + place] = row;
  }
}

inline void take_loss_over_classes(const Forward& op, Index image) {
  const Loss& loss = op.epilogue.loss;
  const Anchors& anchors = op.epilogue.anchors;
  const Index classes = anchors.classes, label = anchors.labels[image];
  const float *goodness = &op.epilogue.goodness[image * classes], constant = float(loss.constant);
  float* grad_goodness = &anchors.grad_goodness[image * classes];
  if (loss.kind == LossKind::kMargin) {
    Index hardest = label == 0;
    for (Index k = 0; k < classes; ++k) {
      if (k != label && goodness[k] > goodness[hardest]) hardest = k;
    }
    const Penalty penalty = hinge(constant + goodness[hardest] - goodness[label]);
    std::fill_n(grad_goodness, classes, 0.0f);
    loss.values[image] = penalty.value, grad_goodness[hardest] = penalty.slope,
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
  loss.values[image] = float(std::log(total) + kept * (largest - goodness[label]) + spread * gaps);
  for (Index k = 0; k < classes; ++k) {
    grad_goodness[k] = float(grad_goodness[k] / total - spread - (k == label ? kept : 0));
  }
}

}  // namespace df
