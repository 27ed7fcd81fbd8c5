#include "first_layer/first_layer.h"

namespace df {

LabelSlots::LabelSlots(const Input& input, const MicroBatch& micro_batch, Call& call)
    : groups_(micro_batch.groups()),
      classes_(input.embedding ? input.classes : 0),
      most_(std::min(classes_, micro_batch.images_in(0) * micro_batch.rows)),
      counts_(call.scratch<Index>(groups_)),
      labels_(call.scratch<Index>(groups_ * most_)),
      slots_(call.scratch<Index>(groups_ * classes_)) {}

void LabelSlots::clear() const {
  std::fill_n(counts_, groups_, 0);
  std::fill_n(slots_, groups_ * classes_, -1);
}

void LabelSlots::add(Index group, Index label) const {
  if (slot(group, label) >= 0) return;
  slots_[group * classes_ + label] = counts_[group];
  labels_[group * most_ + counts_[group]++] = label;
}

void pack_taps(const Geometry& geometry, const float* weight, float* taps) {
  for (Index tap = 0; tap < kTaps; ++tap) {
    for (Index in = 0; in < geometry.in_channels; ++in) {
      for (Index out = 0; out < geometry.out_padded(); ++out) {
        *taps++ = out < geometry.out_channels
                      ? weight[(out * geometry.in_channels + in) * kTaps + tap]
                      : 0;
      }
    }
  }
}

void Band::load_input(const float* plane, const Statistics& statistics, Index channel, Index y,
                      float* __restrict input) const {
  const float mean = statistics.mean[channel], inverse_std = statistics.inverse_std[channel];
  const Index count = std::min(width + 1, geometry.width);
  std::fill_n(input, input_size(), 0.0f);
  for (Index i = 0; i < lines + 2; ++i) {
    const Index line = y * lines - 1 + i;
    if (line < 0 || line >= geometry.height) continue;
    const float* from = plane + line * geometry.width;
    float* to = input + i * input_width() + 1;
    for (Index x = 0; x < count; ++x) to[x] = (from[x] - mean) * inverse_std;
  }
}

}  // namespace df
