// These are the kernels' operands. python/dfkernels/backends/operands.py explains each one.
//
// `python -m tools.generate` writes the fields from that file. Only the methods are written here.
#pragma once

#include "span.h"

namespace df {

struct Geometry {
  Index in_channels;
  Index out_channels;
  Index height;
  Index width;
  Index pool;
  Index planar;
  Index kernel_height;
  Index kernel_width;
  Index stride_height;
  Index stride_width;
  Index padding_height;
  Index padding_width;
  Index depthwise;
  Index channel_multiple;

  Index taps() const { return kernel_height * kernel_width; }
  Index filter_size() const { return (depthwise ? 1 : in_channels) * taps(); }
  Index weights() const { return out_channels * filter_size(); }
  // Inner loops ask for the sizes, so the usual strides take no division.
  static Index steps(Index room, Index stride) {
    return 1 + (stride <= 2 ? room >> (stride - 1) : room / stride);
  }
  Index conv_height() const {
    return steps(height + 2 * padding_height - kernel_height, stride_height);
  }
  Index conv_width() const { return steps(width + 2 * padding_width - kernel_width, stride_width); }
  Index pool_down() const { return pool && conv_height() > 1; }
  Index out_height() const { return conv_height() >> pool_down(); }
  Index out_width() const { return conv_width() >> pool; }
  Index pixels() const { return height * width; }
  Index out_pixels() const { return out_height() * out_width(); }
  Index in_padded() const { return planar ? in_channels : round_up(in_channels, kLine); }
  Index out_padded() const { return round_up(out_channels, kLine); }
  Index packed_channels() const { return depthwise ? 1 : in_padded(); }
  // These give the size of the convolution's output that is used. A pool drops an odd last line.
  Index used_height() const { return out_height() << pool_down(); }
  Index used_width() const { return out_width() << pool; }
  // Tells whether it is the 3x3 convolution that Winograd's and the first layer's paths take.
  bool is_usual() const {
    return !kSmall && kernel_height == 3 && kernel_width == 3 &&
           stride_height * stride_width == 1 && padding_height == 1 && padding_width == 1 &&
           !depthwise && pool == pool_down();
  }
};

enum class Activation : Index { kNone, kRelu, kRelu6, kSilu, kHardswish };

enum class LossKind : Index { kMargin, kThreshold, kSymba, kSoftmax };

struct MicroBatch {
  Index images;
  Index rows;
  Index group_size;
  Index statistics_rows;

  Index groups() const { return ceil_div(images, group_size); }
  Index group_of(Index image) const { return image / group_size; }
  Index begin(Index group) const { return group * group_size; }
  Index end(Index group) const { return group + 1 < groups() ? begin(group + 1) : images; }
  Index images_in(Index group) const { return end(group) - begin(group); }
};

struct Cells {
  Index down;
  Index across;

  Index count() const { return down * across; }
  Index features(const Geometry& geometry) const { return geometry.out_channels * count(); }
  Index stride(const Geometry& geometry) const {  // of the images' energies
    return round_up(features(geometry), kLine) | kLine;
  }
};

struct Selection {
  Span<std::int64_t> kept;
  Index count;
  Index rows;
};

struct Input {
  Span<const float> x;
  Span<float> statistics;
  Span<std::int64_t> labels;
  Span<const float> embedding;
  Index classes;
  Maybe<Selection> selection;
  Span<const float> scale;
  Span<const float> shift;
  Activation activation;

  // Returns how many channels come from x.
  Index colours(const Geometry& geometry) const { return geometry.in_channels - bool(embedding); }
  // Returns where a channels-last x has an image's row.
  Index place_of(const MicroBatch& micro_batch, Index image, Index row) const {
    const Index place = image * micro_batch.rows + row;
    return selection ? image * selection.rows + selection.kept[place] : place;
  }
};

struct GradOutput {
  Span<const float> h;
  Span<std::uint8_t> pool_indices;
  Span<const float> grad_energy;
  Maybe<Cells> cells;
  Index upper_losses;
  Span<const float> grad_inputs;
  Span<const float> statistics;
  Span<const float> sums;
  Span<std::int32_t> hardest;
  Index dense;
  Index dense_grad_inputs;
  Index saturate;

  Index own_terms() const { return grad_energy ? 1 : 0; }
  Index terms() const { return own_terms() + upper_losses; }
  Index live_rows(const MicroBatch& micro_batch) const {
    return dense ? micro_batch.rows : 1 + terms();
  }
  Index grad_input_rows(const MicroBatch& micro_batch) const {
    return dense_grad_inputs ? micro_batch.rows : 2;
  }
};

struct StepState {
  Span<std::int64_t> step;
  Span<const double> settings;
  Span<const float> rate;
  Span<std::int32_t> fault;
};

struct Prepare {
  Geometry geometry;
  MicroBatch micro_batch;
  Input input;
  StepState step_state;
  Index draw;
  Index key;
  Index first_image;
};

struct Anchors {
  Cells cells;
  Index classes;
  Span<const float> anchors;
  Span<const float> offsets;
  Span<float> energy;
  Span<std::int64_t> labels;
  Span<float> grad_goodness;
};

struct Loss {
  LossKind kind;
  double constant;
  Index mean;
  double reg;
  Span<float> values;
  Span<float> grad_energy;
  Span<std::int32_t> hardest;
  Span<std::int32_t> fault;
  Index fault_code;
  Maybe<Selection> selection;
  Span<std::int32_t> hardest_of_all;
};

struct Epilogue {
  Span<const float> bias;
  Index relu;
  Span<std::uint8_t> pool_indices;
  Span<float> statistics;
  Span<float> goodness;
  Maybe<Anchors> anchors;
  Maybe<Loss> loss;
  Maybe<Selection> selection;
};

struct Forward {
  Geometry geometry;
  MicroBatch micro_batch;
  Input input;
  Span<const float> weight;
  Span<float> h;
  Epilogue epilogue;
};

struct Feedback {
  Geometry geometry;
  Geometry target;
  MicroBatch micro_batch;
  GradOutput grad_output;
  Input input;
  Span<float> grad_input;
  Span<const float> weight;
  Span<float> sums;
  double scale;
  Index signs;
  Span<const float> projection;
  Index span_down;
  Index span_across;
};

struct ParameterState {
  Span<float> value;
  Span<float> state;
  double lr_scale;
  double decay;
  double noise;
  Index key;
  Span<float> direction;
  double momentum;
};

struct Parameters {
  Geometry geometry;
  StepState step_state;
  Span<float> running_mean;
  Span<float> running_var;
  Span<float> moments;
  ParameterState weight;
  ParameterState bias;
  Maybe<ParameterState> embedding;
  Maybe<ParameterState> anchors;
  Maybe<ParameterState> offsets;
  Index only_anchors;
};

struct Optimiser {
  Parameters parameters;
  Index batch;
  Index accumulate;
  Index apply;
};

struct Gradients {
  Span<float> weight;
  Span<float> bias;
};

struct Update {
  Geometry geometry;
  MicroBatch micro_batch;
  Input input;
  GradOutput grad_output;
  Maybe<Gradients> gradients;
  Maybe<Optimiser> optimiser;
  Maybe<Anchors> anchors;
  double scale;
};

struct BatchNorm {
  MicroBatch micro_batch;
  Index pixels;
  Index channels;
  Span<const float> x;
  Span<float> statistics;
  Span<const float> scale;
  Span<const float> shift;
  Activation activation;
  Index batch_statistics;
  Span<const float> residual;
  Span<float> y;
};

struct BatchNormBackward {
  BatchNorm forward;
  Span<const float> grad_y;
  Span<float> sums;
  Span<float> grad_x;
  Span<float> grad_residual;
};

}  // namespace df
