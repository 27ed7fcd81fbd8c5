// The first layer has too few input channels for Winograd to pay, so it convolves directly. It is
// linear in the label, so each image and each label is convolved once, however many rows use it.
//
// A task is one line of a group's output, so that the labels' share of it stays in cache.
#pragma once

#include "fusion/grad_output.h"

namespace df {

// Numbers the distinct labels that each group uses. Without an embedding there are none.
class LabelSlots {
 public:
  LabelSlots(const Input& input, const MicroBatch& micro_batch, Call& call);

  Index most() const { return most_; }
  void clear() const;
  void add(Index group, Index label) const;
  Index count(Index group) const { return counts_[group]; }
  Index label(Index group, Index slot) const { return labels_[group * most_ + slot]; }
  Index slot(Index group, Index label) const { return slots_[group * classes_ + label]; }  // or -1

 private:
  const Index groups_, classes_, most_;
  Index *const counts_, *const labels_, *const slots_;
};

// Describes the lines of the convolution's grid that give one line of output, and the input round
// them.
struct Band {
  const Geometry& geometry;
  const Index lines = 1 + geometry.pool, width = geometry.used_width(),
              channels = geometry.out_padded();

  Index size() const { return lines * width * channels; }
  Index input_width() const { return width + 2; }
  Index input_size() const { return (lines + 2) * input_width(); }

  // Loads one channel's input for output line y, normalised and then padded with zeros.
  void load_input(const float* plane, const Statistics& statistics, Index channel, Index y,
                  float* input) const;
};

// taps[tap][input channel][output channel], padded with zeros.
void pack_taps(const Geometry& geometry, const float* weight, float* taps);

class FirstForward {
 public:
  FirstForward(const Forward& op, Call& call);
  Index parts_per_row() const { return op_.geometry.out_height(); }
  // Writes h, and to `squares`, if any, the parts of each row's sum of h squared.
  void run(const float* bias, float* squares) const;

 private:
  void run_line(Index group, Index y, int thread, const float* bias, float* squares) const;

  const Forward& op_;
  const Call& call_;
  const Band band_;
  const LabelSlots slots_;
  const PerThread<float> input_, maps_;
  float* const taps_;
};

class FirstUpdate {
 public:
  FirstUpdate(const Update& op, Call& call);
  void run(const GradOutputLoader& grad_output) const;

 private:
  void run_line(const GradOutputLoader& grad_output, Index group, Index y, int thread) const;
  void count_labels(const GradOutputLoader& grad_output) const;
  void gather_embedding(Index group) const;
  void finish_embedding(Index label, float* gradient) const;
  void finish_weights(Index channel) const;

  const Update& op_;
  const Call& call_;
  const Band band_;
  const LabelSlots slots_;
  const Index part_size_, spread_size_;
  const PerThread<float> input_, errors_, gradient_;
  float* const taps_;
  float* const parts_;     // for each task: [input channel][tap][output channel], then the bias
  float* const spread_;    // for each group and label: [output line][tap's line][x]
  float* const labelled_;  // for each group and label: the embedding's gradient
  Index* const counts_;    // for each group and label: the rows that enter the statistics
};

}  // namespace df
