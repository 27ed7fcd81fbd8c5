// Prepares a micro-batch for the first layer.
//
// Reads    pixels, true labels, the embedding
// Writes   wrong labels (if asked to draw them), each group's input statistics
// Never in memory: the rows, that is, images concatenated with embeddings
#include "call/checks.h"
#include "fusion/draws.h"
#include "fusion/normalise.h"

namespace df {
namespace {

// Draws the same labels as python/dfkernels/method/draws.py.
void draw_wrong_labels(const Prepare& op, Index image) {
  const std::uint32_t position = std::uint32_t(op.first_image) + std::uint32_t(image);
  const std::uint32_t stream = hash(op.key, op.step_state.step[0], position);
  const Index count = op.micro_batch.rows - 1;
  std::int64_t* labels = &op.input.labels[image * op.micro_batch.rows];
  std::int64_t* chosen = labels + 1;
  for (Index k = 0; k < count; ++k) {
    const Index last = op.input.classes - 1 - count + k;
    const Index candidate = mix(stream + std::uint32_t(k)) % (last + 1);
    chosen[k] = std::find(chosen, chosen + k, candidate) == chosen + k ? candidate : last;
  }
  for (Index k = 0; k < count; ++k) chosen[k] += chosen[k] >= labels[0];
}

Moments moments_of(const float* values, Index count) {
  // In double precision, shifting by any one of the values is enough to avoid cancellation.
  constexpr int kWays = 8;  // independent sums, which the compiler turns into vectors
  const double shift = values[0];
  double sum[kWays] = {}, squares[kWays] = {};
  const auto add = [&](Index i, Index way) DF_LAMBDA {
    sum[way] += values[i] - shift;
    squares[way] += (values[i] - shift) * (values[i] - shift);
  };
  Index i = 0;
  for (; i + kWays <= count; i += kWays) {
    for (int way = 0; way < kWays; ++way) add(i + way, way);
  }
  for (; i < count; ++i) add(i, 0);
  for (int way = 1; way < kWays; ++way) sum[0] += sum[way], squares[0] += squares[way];
  const double mean = sum[0] / count;
  return {double(count), shift + mean, std::max(squares[0] - mean * sum[0], 0.0)};
}

// A feature map's channels are last, so a line of them is measured at once.
void measure_line(const Prepare& op, Index group, Index first) {
  const Index channels = op.geometry.in_padded(),
              count = op.micro_batch.images_in(group) * op.geometry.pixels();
  const float* shift =
      &op.input.x[op.micro_batch.begin(group) * op.geometry.pixels() * channels + first];
  double sum[kLine] = {}, squares[kLine] = {};
  for (Index i = 0; i < count; ++i) {
    for (Index c = 0; c < kLine; ++c) {
      const double gap = double(shift[i * channels + c]) - shift[c];
      sum[c] += gap, squares[c] += gap * gap;
    }
  }
  for (Index c = 0; c < kLine; ++c) {
    const double mean = sum[c] / count;
    Moments{double(count), shift[c] + mean, std::max(squares[c] - mean * sum[c], 0.0)}.write(
        op.input.statistics.data, group, first + c, channels);
  }
}

void prepare(const Prepare& op, Call& call) {
  const MicroBatch& micro_batch = op.micro_batch;
  const Input& input = op.input;
  check(op.geometry), check(micro_batch), check(op.step_state);
  require(bool(input.statistics), "the input's statistics are missing");
  check(input, op.geometry, micro_batch, op.draw ? 1 : micro_batch.rows);
  if (!op.geometry.planar) {
    require(micro_batch.rows == 1 && !op.draw && !input.selection,
            "only a planar input has several rows");
    const Index lines = op.geometry.in_padded() / kLine;
    return call.parallel_for(micro_batch.groups() * lines, [&](Index task, int) {
      measure_line(op, task / lines, task % lines * kLine);
    });
  }
  require(!op.draw || (input.labels && micro_batch.rows <= input.classes),
          "there are too few classes to draw from");

  for (Index image = 0; op.draw && image < micro_batch.images; ++image)
    draw_wrong_labels(op, image);
  const Index channels = op.geometry.in_channels, colours = input.colours(op.geometry),
              pixels = op.geometry.pixels();
  call.parallel_for(micro_batch.groups() * channels, [&](Index task, int) {
    const Index group = task / channels, channel = task % channels;
    Moments moments;
    for (Index image = micro_batch.begin(group); image < micro_batch.end(group); ++image) {
      if (channel < colours) {  // every row repeats the image, which changes no moment
        moments.merge(moments_of(&input.x[(image * colours + channel) * pixels], pixels));
        continue;
      }
      for (Index row = 0; row < micro_batch.statistics_rows; ++row) {
        const Index label = input.labels[image * micro_batch.rows + row];
        moments.merge(moments_of(&input.embedding[label * pixels], pixels));
      }
    }
    moments.write(input.statistics.data, group, channel, channels);
  });
}

}  // namespace
}  // namespace df

df::Index df_prepare(const df::Prepare* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::prepare);
}
