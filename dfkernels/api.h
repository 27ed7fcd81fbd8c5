// This is the C interface of the CPU kernels.
//
// The structs have the fields of python/dfkernels/backends/operands.py in the same order, and that
// file gives every shape. Forward and Feedback end with the layer's weight as well, and then they
// and Update with `int16`, which asks for integer products. All fields are 8-byte words, so Python
// fills them without knowing any padding rule. A kernel checks every size, type and index that it
// is given before it uses them.
#pragma once

#include <cstdint>

namespace df {

// This is what int64_t is on macOS, so code that mixes it with long fails to build everywhere.
using Index = long long;

enum class Type : Index { kNone, kFloat32, kFloat64, kUint8, kInt32, kInt64 };

// Points to a contiguous tensor, or Python's None.
template <class T>
struct Span {
  T* data;
  Index count;
  Type type;

  explicit operator bool() const { return type != Type::kNone; }
  T& operator[](Index i) const { return data[i]; }
};

constexpr Index kLine = 16;  // floats in a cache line; channels are padded to whole lines

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

struct LayerShape {
  Index index, in_channels, out_channels, height, width, pool, cells, scored;

  Index out_height() const { return pool ? height / 2 : height; }
  Index out_width() const { return pool ? width / 2 : width; }
  Index pixels() const { return height * width; }
  Index out_pixels() const { return out_height() * out_width(); }
  bool planar() const { return !index && !(cells && in_channels >= kLine); }
  Index in_padded() const { return planar() ? in_channels : round_up(in_channels, kLine); }
  Index out_padded() const { return round_up(out_channels, kLine); }
  bool labelled() const { return !index && !cells; }  // its last input channel is the embedding
  Index colours() const { return in_channels - labelled(); }
  Index cells_down() const { return cells < out_height() ? cells : out_height(); }
  Index cells_across() const { return cells < out_width() ? cells : out_width(); }
  Index grid() const { return cells_down() * cells_across(); }
  Index features() const { return out_channels * grid(); }
  Index features_padded() const { return round_up(features(), kLine) | kLine; }
  // These give the size of the convolution's output that is used. A pool drops an odd last line.
  Index used_height() const { return out_height() << pool; }
  Index used_width() const { return out_width() << pool; }
};

struct MicroBatch {
  Index images, rows, group_size, statistics_rows;

  Index groups() const { return ceil_div(images, group_size); }
  Index group_of(Index image) const { return image / group_size; }
  Index begin(Index group) const { return group * group_size; }
  Index end(Index group) const { return group + 1 < groups() ? begin(group + 1) : images; }
  Index images_in(Index group) const { return end(group) - begin(group); }
};

struct Input {
  Span<const float> x;
  Span<float> statistics;
  Span<std::int64_t> labels;
  Span<const float> embedding;
  Index classes;
};

struct GradOutput {
  Span<const float> h;
  Span<const std::uint8_t> pool_indices;
  Span<const std::int32_t> hardest;
  Span<const float> grad_energy;
  Index upper_losses;
  Span<const float> grad_inputs, sums, statistics;
  Index dense, dense_grad_inputs, all_negatives, relu, saturate;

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
  Span<const std::int64_t> step;
  Span<const double> settings;
  Span<const float> rate;
  Span<const std::int32_t> fault;
};

struct ParameterState {
  Span<float> value, state;
  double lr_scale, decay, noise;
  Index key;
  Span<float> direction;
  double momentum;
  Span<float> grad;
};

struct Prepare {
  LayerShape shape;
  MicroBatch micro_batch;
  Input input;
  StepState step_state;
  Index draw, key, first_image;
};

struct Objective {
  enum class Kind : Index { kMargin, kThreshold, kSymba, kSoftmax } kind;
  Index mean;
  double constant, reg;
};

struct Anchors {
  Span<const float> anchors, offsets;
  Span<float> energy;
  Span<const std::int64_t> labels;
  Span<float> grad_goodness;
  Index classes;
};

struct Forward {
  LayerShape shape;
  MicroBatch micro_batch;
  Input input;
  Span<const float> bias;
  Span<float> h, goodness;
  Span<std::uint8_t> pool_indices;
  Span<float> statistics, loss;
  Span<std::int32_t> hardest;
  Span<float> grad_energy;
  Span<std::int32_t> fault;
  Index fault_code;
  Objective objective;
  Anchors anchoring;
  Index relu;
  Span<const float> weight;
  Index int16;
};

struct Feedback {
  LayerShape shape, target;
  MicroBatch micro_batch;
  GradOutput grad_output;
  Input input;
  Span<float> grad_input, sums;
  double scale;
  Span<const float> projection;
  Index pools, signs;
  Span<const float> weight;
  Index int16;
};

struct Parameters {
  LayerShape shape;
  ParameterState weight, bias, embedding, anchors, offsets;
  Span<float> running_mean, running_var, moments;
  StepState step_state;
};

struct Update : Parameters {
  MicroBatch micro_batch;
  Input input;
  GradOutput grad_output;
  Anchors anchoring;
  Index batch;
  double scale;
  Index accumulate, apply, int16;
};

struct BatchNorm {
  MicroBatch micro_batch;
  Index pixels, channels;
  Span<const float> x;
  Span<float> statistics;
  Span<const float> scale, shift;
  Index relu, batch_statistics;
  Span<const float> residual;
  Span<float> y;
};

struct BatchNormBackward {
  BatchNorm forward;
  Span<const float> grad_y;
  Span<float> sums, grad_x, grad_residual;
};

// Holds what a call runs with. The caller owns the scratch memory, so a kernel never allocates.
struct Context {
  Index threads;
  void* scratch;
  Index scratch_bytes;
  Index thread_bytes;  // of the scratch that each thread has to itself; a kernel raises it
  char message[256];
};

}  // namespace df

#define DF_EXPORT extern "C" __attribute__((visibility("default")))

// `bytes` is the size of *op as the caller knows it, which catches a stale build. A kernel returns
// 0 when done; -1, with context->message, for bad operands; or the bytes of scratch that it needs.
// In the last two cases it has written nothing.
DF_EXPORT df::Index df_prepare(const df::Prepare* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_forward(const df::Forward* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_feedback(const df::Feedback* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_update(const df::Update* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_apply(const df::Parameters* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_muon(const df::Parameters* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_batch_norm(const df::BatchNorm* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_batch_norm_backward(const df::BatchNormBackward* op, df::Index bytes,
                                           df::Context* context);

// Tells whether this processor runs the build called `name`. Ask the portable build.
DF_EXPORT int df_supports(const char* name);

// Tells whether this build, on this processor, multiplies 16-bit integers faster than floats.
DF_EXPORT int df_gains_from_int16();

// Runs `rounds` of independent multiply-adds on each thread, and returns the operations done.
DF_EXPORT double df_peak(df::Index rounds, df::Index threads);
