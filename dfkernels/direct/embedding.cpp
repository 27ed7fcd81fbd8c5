#include "direct/direct.h"
#include "fusion/adam.h"

namespace df {

EmbeddingUpdate::EmbeddingUpdate(const Update& op, const LiveRows& live, Call& call)
    : op_(op),
      live_(live),
      call_(call),
      plane_(op.input.embedding ? round_up(op.geometry.pixels(), kLine) : 0),
      taps_(call.scratch(bool(plane_) * op.geometry.taps() * op.geometry.out_padded())),
      grad_inputs_(call.scratch(live.most() * plane_)),
      sums_(call.scratch<double>(2 * op.micro_batch.groups())),
      scratch_(call.scratch_per_thread(
          plane_ ? std::max(plane_, op.geometry.used_width() * op.geometry.out_padded()) : 0)) {}

void EmbeddingUpdate::find_grad_inputs(const GradOutputLoader& grad_output, Index rows) const {
  const Geometry& geometry = op_.geometry;
  const Index taps = geometry.taps(), channels = geometry.out_padded();
  const float* weight = op_.optimiser.parameters.weight.value.data;
  std::fill_n(taps_, taps * channels, 0.0f);
  for (Index c = 0; c < geometry.out_channels; ++c) {  // the embedding is the last input channel
    const float* filter = weight + ((c + 1) * geometry.in_channels - 1) * taps;
    for (Index tap = 0; tap < taps; ++tap) taps_[tap * channels + c] = filter[tap];
  }
  call_.parallel_for(rows, [&](Index place, int thread) {
    float *grad_input = grad_inputs_ + place * plane_, *line = scratch_[thread];
    std::fill_n(grad_input, plane_, 0.0f);
    for (Index y = 0; y < geometry.used_height(); ++y) {
      grad_output.load_pixels(live_[place].image, live_[place].row, y, {0, geometry.used_width()},
                              {0, channels}, line, channels);
      for (Index tap = 0; tap < taps; ++tap) {
        const Index down =
            y * geometry.stride_height - geometry.padding_height + tap / geometry.kernel_width;
        if (down < 0 || down >= geometry.height) continue;
        Index across = tap % geometry.kernel_width - geometry.padding_width;
        for (Index x = 0; x < geometry.used_width(); ++x, across += geometry.stride_width) {
          if (across < 0 || across >= geometry.width) continue;
          Vec sum{};
          for (Index c = 0; c < channels; c += kLanes) {
            sum += load(line + x * channels + c) * load(taps_ + tap * channels + c);
          }
          grad_input[down * geometry.width + across] += sum_lanes(sum);
        }
      }
    }
  });
}

// Takes the rows' gradients through batch norm, and gathers those of each label.
void EmbeddingUpdate::finish(Index rows) const {
  const MicroBatch& micro_batch = op_.micro_batch;
  const Index pixels = op_.geometry.pixels(), last = op_.geometry.in_channels - 1;
  const auto label_of = [&](Index image, Index row) {
    return op_.input.labels[image * micro_batch.rows + row];
  };
  const auto moments_of = [&](Index image) {
    const Statistics statistics(op_.input.statistics.data, micro_batch.group_of(image), last + 1);
    return std::pair{statistics.mean[last], statistics.inverse_std[last]};
  };
  std::fill_n(sums_, 2 * micro_batch.groups(), 0.0);
  for (Index place = 0; place < rows; ++place) {
    const auto [image, row] = live_[place];
    const auto [mean, inverse_std] = moments_of(image);
    const float* values = &op_.input.embedding[label_of(image, row) * pixels];
    double plain = 0, weighted = 0;
    for (Index p = 0; p < pixels; ++p) {
      const float grad_input = grad_inputs_[place * plane_ + p];
      plain += grad_input, weighted += grad_input * (values[p] - mean) * inverse_std;
    }
    const Index group = micro_batch.group_of(image);
    const double n = double(micro_batch.images_in(group) * micro_batch.statistics_rows * pixels);
    sums_[2 * group] += plain / n, sums_[2 * group + 1] += weighted / n;
  }

  const Adam adam(op_.optimiser, float(op_.scale));
  call_.parallel_for(op_.input.classes, [&](Index label, int thread) {
    float* gradient = scratch_[thread];
    const float* values = &op_.input.embedding[label * pixels];
    std::fill_n(gradient, plane_, 0.0f);
    for (Index place = 0; place < rows; ++place) {
      if (label_of(live_[place].image, live_[place].row) != label) continue;
      const float inverse_std = moments_of(live_[place].image).second;
      for (Index p = 0; p < pixels; ++p)
        gradient[p] += inverse_std * grad_inputs_[place * plane_ + p];
    }
    for (Index image = 0; image < micro_batch.images; ++image) {
      for (Index row = 0; row < micro_batch.statistics_rows; ++row) {
        if (label_of(image, row) != label) continue;
        const auto [mean, inverse_std] = moments_of(image);
        const double* sums = sums_ + 2 * micro_batch.group_of(image);
        const float offset = float(sums[0]), slope = float(sums[1]) * inverse_std;
        for (Index p = 0; p < pixels; ++p) {
          gradient[p] -= inverse_std * (offset + slope * (values[p] - mean));
        }
      }
    }
    for (Index p = 0; p < pixels; p += kLanes) {
      adam.take(op_.optimiser.parameters.embedding, load(gradient + p), label * pixels + p,
                pixels - p);
    }
  });
}

}  // namespace df
