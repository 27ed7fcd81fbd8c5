// Computes the first layer, as z(row) = conv(image) + conv(embedding[label]) + bias.
#include "first_layer/first_layer.h"
#include "fusion/activation.h"
#include "machine/registers.h"

namespace df {
namespace {

// Convolves `count` input channels, which lie one after another. A channel's taps are one
// channel of the output apart, and the taps of the filter `stride` apart.
void convolve(const Band& band, const float* input, Index count, const float* weights, Index stride,
              float* map) {
  const Index pitch = band.input_width(), channels = band.channels, size = band.input_size();
  for (Index line = 0; line < band.lines; ++line) {
    for (Index x = 0; x < band.width; x += kBlockLines) {
      for (Index c = 0; c < channels; c += kPanel) {
        with_block(band.width - x, channels - c, [&](auto pixels, auto vecs) DF_LAMBDA {
          float* out = map + (line * band.width + x) * channels + c;
          const auto result = [&](int pixel, int v)
                                  DF_LAMBDA { return out + pixel * channels + v; };
          RegisterBlock<pixels, vecs> block(false, result);
          const float *in = input + line * pitch + x, *tap = weights + c;
          for (Index k = count; k--; in += size - 3 * pitch, tap += channels - kTaps * stride) {
#pragma GCC unroll 1
            for (int i = 0; i < 3; ++i, in += pitch) {
#pragma GCC unroll 1
              for (int j = 0; j < 3; ++j, tap += stride) {
                block.add_outer_product_of(in + j, [&](int v) DF_LAMBDA { return tap + v; });
              }
            }
          }
          forget(out);
          block.save(result);
        });
      }
    }
  }
}

}  // namespace

FirstForward::FirstForward(const Forward& op, Call& call)
    : op_(op),
      call_(call),
      band_{op.geometry},
      slots_(op.input, op.micro_batch, call),
      input_(call.scratch_per_thread(op.geometry.in_channels * band_.input_size())),
      maps_(call.scratch_per_thread((1 + slots_.most()) * band_.size())),
      taps_(call.scratch(kTaps * op.geometry.in_channels * band_.channels)) {}

void FirstForward::run(const float* bias, float* squares) const {
  const MicroBatch& micro_batch = op_.micro_batch;
  pack_taps(op_.geometry, op_.weight.data, taps_);
  slots_.clear();
  for (Index row = 0; op_.input.embedding && row < micro_batch.images * micro_batch.rows; ++row) {
    slots_.add(micro_batch.group_of(row / micro_batch.rows), op_.input.labels[row]);
  }
  const Index height = op_.geometry.out_height();
  call_.parallel_for(micro_batch.groups() * height, [&](Index task, int thread) {
    run_line(task / height, task % height, thread, bias, squares);
  });
}

void FirstForward::run_line(Index group, Index y, int thread, const float* bias,
                            float* squares) const {
  const Geometry& geometry = op_.geometry;
  const MicroBatch& micro_batch = op_.micro_batch;
  const Index colours = op_.input.colours(geometry), channels = band_.channels,
              pixels = geometry.pixels();
  const Index height = geometry.out_height(), line_size = geometry.out_width() * channels;
  const Index below = band_.width * channels;
  const Statistics statistics(op_.input.statistics.data, group, geometry.in_channels);
  float *image_map = maps_[thread], *label_maps = image_map + band_.size();
  const auto take = [&](const float* planes, Index first, Index count, float* map) {
    for (Index k = 0; k < count; ++k) {
      band_.load_input(planes + k * pixels, statistics, first + k, y,
                       input_[thread] + k * band_.input_size());
    }
    convolve(band_, input_[thread], count, taps_ + first * channels,
             geometry.in_channels * channels, map);
  };

  for (Index slot = 0; slot < slots_.count(group); ++slot) {
    const float* plane = &op_.input.embedding[slots_.label(group, slot) * pixels];
    take(plane, colours, 1, label_maps + slot * band_.size());
  }
  OutputWriter output(op_);
  for (Index image = micro_batch.begin(group); image < micro_batch.end(group); ++image) {
    take(&op_.input.x[image * colours * pixels], 0, colours, image_map);
    for (Index row = image * micro_batch.rows; row < (image + 1) * micro_batch.rows; ++row) {
      const float* label_map =
          op_.input.embedding
              ? label_maps + slots_.slot(group, op_.input.labels[row]) * band_.size()
              : nullptr;
      const auto z = [&](Index i) DF_LAMBDA {
        return label_map ? load(image_map + i) + load(label_map + i) : load(image_map + i);
      };
      const Index offset = (row * height + y) * line_size;
      // The hardware cannot guess that the next write lies a whole row further on.
      const float* next =
          &op_.h[row + 1 < micro_batch.images * micro_batch.rows ? offset + height * line_size : 0];
      for (Index pixel = 0; pixel < line_size; pixel += channels) {
        for (Index c = 0; c < channels; c += kLanes) {
          __builtin_prefetch(next + pixel + c, 1, 2);
          if (geometry.pool) {
            const Index i = 2 * pixel + c;
            output.write_pooled(offset + pixel + c, z(i), z(i + channels), z(i + below),
                                z(i + below + channels), load(bias + c));
          } else {
            output.write(offset + pixel + c, z(pixel + c) + load(bias + c));
          }
        }
      }
      if (squares) squares[row * height + y] = output.take_squares();
    }
  }
}

}  // namespace df
