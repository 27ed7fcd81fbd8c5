// Computes the first layer's wgrad. By linearity, the image's weights need only grad_output summed
// over each image's rows, and the embedding and its weights need only its sum for each label.
#include "first_layer/first_layer.h"
#include "fusion/destination.h"

namespace df {
namespace {

void add_to(float* sum, const float* values, Index count) {
  for (Index i = 0; i < count; i += kLanes) store(sum + i, load(sum + i) + load(values + i));
}

// gradient[tap][channel] += the correlation of one input channel with a band of grad_output.
void correlate(const Band& band, const float* input, const float* grad_outputs, float* gradient) {
  const Index pitch = band.input_width(), channels = band.channels;
  for (Index c = 0; c < channels; c += kLanes) {
    Vec taps[kTaps] = {};
    for (Index line = 0; line < band.lines; ++line) {
      const float *in = input + line * pitch,
                  *grad_output = grad_outputs + line * band.width * channels + c;
      for (Index x = band.width; x--; ++in, grad_output += channels) {
        const Vec value = load(grad_output);
        DF_UNROLL for (int tap = 0; tap < kTaps; ++tap) taps[tap] +=
            value * in[tap / 3 * pitch + tap % 3];
      }
    }
    DF_UNROLL for (int tap = 0; tap < kTaps; ++tap) {
      store(gradient + tap * channels + c, load(gradient + tap * channels + c) + taps[tap]);
    }
  }
}

// Computes the dgrad of one line of grad_output, on the three input lines that it touches, as
// spread[line of the tap][x]. The taps of `weights` lie `stride` apart.
void spread_line(const Band& band, const float* grad_outputs, const float* weights, Index stride,
                 float* spread) {
  const Index width = band.geometry.width;
  for (Index x = 0; x < width; ++x) {
    Vec sums[3] = {};
    for (Index column = 0; column < 3; ++column) {
      const Index source = x + 1 - column;
      if (source < 0 || source >= band.width) continue;
      for (Index c = 0; c < band.channels; c += kLanes) {
        const Vec grad_output = load(grad_outputs + source * band.channels + c);
        DF_UNROLL for (int line = 0; line < 3; ++line) {
          sums[line] += grad_output * load(weights + (3 * line + column) * stride + c);
        }
      }
    }
    DF_UNROLL for (int line = 0; line < 3; ++line) spread[line * width + x] = sum_lanes(sums[line]);
  }
}

}  // namespace

FirstUpdate::FirstUpdate(const Update& op, Call& call)
    : op_(op),
      call_(call),
      band_{op.geometry},
      slots_(op.input, op.micro_batch, call),
      part_size_((kTaps * op.geometry.in_channels + 1) * band_.channels),
      spread_size_(op.geometry.used_height() * 3 * op.geometry.width),
      input_(call.scratch_per_thread(band_.input_size())),
      errors_(call.scratch_per_thread((2 + slots_.most()) * band_.size())),
      gradient_(call.scratch_per_thread(round_up(op.geometry.pixels(), kLanes))),
      taps_(call.scratch(kTaps * op.geometry.in_channels * band_.channels)),
      parts_(call.scratch(op.micro_batch.groups() * op.geometry.out_height() * part_size_)),
      spread_(call.scratch(op.micro_batch.groups() * slots_.most() * spread_size_)),
      labelled_(call.scratch(op.micro_batch.groups() * slots_.most() * op.geometry.pixels())),
      counts_(call.scratch<Index>(op.micro_batch.groups() * slots_.most())) {}

void FirstUpdate::count_labels(const GradOutputLoader& grad_output) const {
  const MicroBatch& micro_batch = op_.micro_batch;
  std::fill_n(counts_, micro_batch.groups() * slots_.most(), 0);
  for (Index image = 0; image < micro_batch.images; ++image) {
    const Index group = micro_batch.group_of(image);
    const std::int64_t* labels = &op_.input.labels[image * micro_batch.rows];
    for (Index slot = 0; slot < op_.grad_output.live_rows(micro_batch); ++slot) {
      if (const Index row = grad_output.live_row(image, slot); row >= 0)
        slots_.add(group, labels[row]);
    }
    for (Index row = 0; row < micro_batch.statistics_rows; ++row) {
      slots_.add(group, labels[row]);
      ++counts_[group * slots_.most() + slots_.slot(group, labels[row])];
    }
  }
}

void FirstUpdate::run(const GradOutputLoader& grad_output) const {
  const MicroBatch& micro_batch = op_.micro_batch;
  const bool labelled = bool(op_.input.embedding);
  slots_.clear();
  if (labelled)
    count_labels(grad_output),
        pack_taps(op_.geometry, op_.optimiser.parameters.weight.value.data, taps_);
  const Index height = op_.geometry.out_height(), channels = op_.geometry.in_channels;
  call_.parallel_for(micro_batch.groups() * height, [&](Index task, int thread) {
    run_line(grad_output, task / height, task % height, thread);
  });
  call_.parallel_for(channels + 1 + labelled * micro_batch.groups(), [&](Index task, int) {
    task <= channels ? finish_weights(task) : gather_embedding(task - channels - 1);
  });
  call_.parallel_for(labelled * op_.input.classes,
                     [&](Index label, int thread) { finish_embedding(label, gradient_[thread]); });
}

void FirstUpdate::run_line(const GradOutputLoader& grad_output, Index group, Index y,
                           int thread) const {
  const Geometry& geometry = op_.geometry;
  const MicroBatch& micro_batch = op_.micro_batch;
  const Index colours = op_.input.colours(geometry), channels = band_.channels, size = band_.size();
  const Statistics statistics(op_.input.statistics.data, group, geometry.in_channels);
  float *of_row = errors_[thread], *of_image = of_row + size, *of_labels = of_image + size;
  float* part = parts_ + (group * geometry.out_height() + y) * part_size_;
  const auto add = [&](const float* plane, Index channel, const float* grad_outputs) {
    band_.load_input(plane, statistics, channel, y, input_[thread]);
    correlate(band_, input_[thread], grad_outputs, part + kTaps * channel * channels);
  };
  const auto add_to_bias = [&](const float* grad_outputs) {
    float* bias = part + part_size_ - channels;
    for_channels(channels, [&](Index c, auto vecs) DF_LAMBDA {
      constexpr int kVecs = decltype(vecs)::value;
      Vec sums[kVecs] = {};
      for (Index i = c; i < size; i += channels) {
        DF_UNROLL for (int v = 0; v < kVecs; ++v) sums[v] += load(grad_outputs + i + v * kLanes);
      }
      DF_UNROLL for (int v = 0; v < kVecs; ++v)
          store(bias + c + v * kLanes, load(bias + c + v * kLanes) + sums[v]);
    });
  };
  std::fill_n(part, part_size_, 0.0f);
  std::fill_n(of_labels, slots_.count(group) * size, 0.0f);

  for (Index image = micro_batch.begin(group); image < micro_batch.end(group); ++image) {
    for (Index slot = 0; slot < op_.grad_output.live_rows(micro_batch); ++slot) {
      const Index row = grad_output.live_row(image, slot);
      if (row < 0) continue;
      float* grad_outputs = slot ? of_row : of_image;
      grad_output.load(image, row, {y * band_.lines, (y + 1) * band_.lines}, {0, band_.width},
                       {0, channels}, true, grad_outputs);
      if (slot) add_to(of_image, grad_outputs, size);
      if (!op_.input.embedding) continue;
      const Index label = op_.input.labels[image * micro_batch.rows + row];
      add_to(of_labels + slots_.slot(group, label) * size, grad_outputs, size);
    }
    if (!op_.input.embedding) add_to_bias(of_image);
    for (Index colour = 0; colour < colours; ++colour) {
      add(&op_.input.x[(image * colours + colour) * geometry.pixels()], colour, of_image);
    }
  }
  for (Index slot = 0; slot < slots_.count(group); ++slot) {
    const float* grad_outputs = of_labels + slot * size;
    add(&op_.input.embedding[slots_.label(group, slot) * geometry.pixels()], colours, grad_outputs);
    add_to_bias(grad_outputs);
    float* spread = spread_ + (group * slots_.most() + slot) * spread_size_;
    for (Index line = 0; line < band_.lines; ++line) {
      spread_line(band_, grad_outputs + line * band_.width * channels, taps_ + colours * channels,
                  geometry.in_channels * channels,
                  spread + (y * band_.lines + line) * 3 * geometry.width);
    }
  }
}

// Completes the transposed convolution for a group's labels, and takes it through batch norm.
void FirstUpdate::gather_embedding(Index group) const {
  const Geometry& geometry = op_.geometry;
  const Index pixels = geometry.pixels(), width = geometry.width, first = group * slots_.most();
  const Statistics statistics(op_.input.statistics.data, group, geometry.in_channels);
  const float mean = statistics.mean[geometry.in_channels - 1];
  const float inverse_std = statistics.inverse_std[geometry.in_channels - 1];
  const auto embedding = [&](Index slot) {
    return &op_.input.embedding[slots_.label(group, slot) * pixels];
  };

  double plain = 0, weighted = 0;
  for (Index slot = 0; slot < slots_.count(group); ++slot) {
    float* gradient = labelled_ + (first + slot) * pixels;
    std::fill_n(gradient, pixels, 0.0f);
    const float* spread = spread_ + (first + slot) * spread_size_;
    for (Index i = 0; i < 3 * geometry.used_height(); ++i, spread += width) {
      const Index line = i / 3 + i % 3 - 1;
      if (line < 0 || line >= geometry.height) continue;
      for (Index x = 0; x < width; ++x) gradient[line * width + x] += spread[x];
    }
    const float* values = embedding(slot);
    for (Index p = 0; p < pixels; ++p) {
      plain += gradient[p];
      weighted += gradient[p] * (values[p] - mean) * inverse_std;
    }
  }
  const double n =
      double(op_.micro_batch.images_in(group) * op_.micro_batch.statistics_rows * pixels);
  for (Index slot = 0; slot < slots_.count(group); ++slot) {
    const double share = n ? double(counts_[first + slot]) / n : 0;
    const float offset = float(share * plain), slope = float(share * weighted) * inverse_std;
    const float* values = embedding(slot);
    float* gradient = labelled_ + (first + slot) * pixels;
    for (Index p = 0; p < pixels; ++p) {
      gradient[p] = inverse_std * (gradient[p] - offset - slope * (values[p] - mean));
    }
  }
}

void FirstUpdate::finish_embedding(Index label, float* gradient) const {
  const Index pixels = op_.geometry.pixels();
  std::fill_n(gradient, round_up(pixels, kLanes), 0.0f);
  for (Index group = 0; group < op_.micro_batch.groups(); ++group) {
    const Index slot = slots_.slot(group, label);
    if (slot < 0) continue;
    const float* part = labelled_ + (group * slots_.most() + slot) * pixels;
    for (Index p = 0; p < pixels; ++p) gradient[p] += part[p];
  }
  const Adam adam(op_.optimiser, float(op_.scale));
  for (Index p = 0; p < pixels; p += kLanes) {
    adam.take(op_.optimiser.parameters.embedding, load(gradient + p), label * pixels + p,
              pixels - p);
  }
}

// Finishes the gradient of one input channel's weights. The channel after the last is the bias.
void FirstUpdate::finish_weights(Index channel) const {
  const Index channels = band_.channels,
              parts = op_.micro_batch.groups() * op_.geometry.out_height();
  const bool bias = channel == op_.geometry.in_channels;
  for (Index first = 0; first < channels; first += Adam::kBlockOut) {
    const Index width = std::min(Adam::kBlockOut, channels - first);
    alignas(64) float gradient[kTaps * Adam::kBlockOut] = {};
    for (Index part = 0; part < parts; ++part) {
      for (Index tap = 0; tap < (bias ? 1 : kTaps); ++tap) {
        add_to(gradient + tap * width,
               parts_ + part * part_size_ + (kTaps * channel + tap) * channels + first, width);
      }
    }
    for (Index c = 0; bias && c < width; c += kLanes) send_bias(op_, load(gradient + c), first + c);
    if (!bias)
      send_weights(op_, gradient, width, {kTaps * channel, kTaps * (channel + 1)},
                   {first, first + width});
  }
}

}  // namespace df
