#include "direct/patches.h"

namespace df {
namespace {

DF_INLINE void clear(float* from, float* to) {
  for (; from < to; from += kLanes) forget(from), store(from, Vec{});  // too short for memset
}

}  // namespace

RowLoader::RowLoader(const Geometry& geometry, const MicroBatch& micro_batch, const Input& input,
                     Index image, Index row)
    : geometry_(geometry), input_(input), embedding_(nullptr), statistics_(nullptr) {
  const Index pixels = geometry.pixels(), channels = geometry.in_padded();
  x_ = &input.x[geometry.planar ? image * input.colours(geometry) * pixels
                                : input.place_of(micro_batch, image, row) * pixels * channels];
  if (input.embedding) {
    embedding_ = &input.embedding[input.labels[image * micro_batch.rows + row] * pixels];
  }
  if (input.statistics) statistics_ = &input.statistics[3 * micro_batch.group_of(image) * channels];
}

void RowLoader::load_line(Index y, Run pixels, Range channels, float* to, Index to_stride) const {
  const Index stride = geometry_.in_padded(), size = channels.size();
  const auto is_outside = [&](Index i) {
    const Index x = pixels.first + i * pixels.step;
    return y < 0 || y >= geometry_.height || x < 0 || x >= geometry_.width;
  };
  const auto blank = [&](Index i) { clear(to + i * to_stride, to + i * to_stride + size); };
  Range inside{0, pixels.count};
  while (inside.size() && is_outside(inside.begin)) blank(inside.begin++);
  while (inside.size() && is_outside(inside.end - 1)) blank(--inside.end);
  if (!inside.size()) return;

  const float* from =
      x_ + (y * geometry_.width + pixels.first + inside.begin * pixels.step) * stride;
  to += inside.begin * to_stride;
  const auto copy = [&](const auto& prologue) DF_LAMBDA {
    for (Index i = inside.size(); i--; from += pixels.step * stride, to += to_stride) {
      for (Index c = channels.begin; c < channels.end; c += kLine) {
        DF_UNROLL for (int v = 0; v < kLine; v += kLanes) {
          store(to + (c - channels.begin) + v, prologue(load(from + c + v), c + v));
        }
      }
    }
  };
  if (!statistics_) return copy([](Vec x, Index) DF_LAMBDA { return x; });
  const Statistics statistics(statistics_, 0, stride);
  const float *scale = input_.scale.or_null(), *shift = input_.shift.or_null();
  if (!scale) return copy([&](Vec x, Index c) DF_LAMBDA { return statistics.normalise(x, c); });
  with_activation(input_.activation, [&](const auto activation) DF_LAMBDA {
    copy([&](Vec x, Index c) DF_LAMBDA {
      const Vec gain = load(statistics.inverse_std + c) * load(scale + c);
      return activation((x - load(statistics.mean + c)) * gain + load(shift + c));
    });
  });
}

void RowLoader::load_patches(const Patch& patch, Index y, Run pixels, float* to,
                             Index to_stride) const {
  const Index top = y * geometry_.stride_height - geometry_.padding_height;
  const Index left = pixels.first * geometry_.stride_width - geometry_.padding_width;
  const Index step = pixels.step * geometry_.stride_width;
  if (geometry_.planar) return load_planes(patch, top, {left, pixels.count, step}, to, to_stride);
  for (Index i = 0; i < geometry_.kernel_height; ++i) {
    for (Index j = 0; j < geometry_.kernel_width; ++j, to += patch.channels.size()) {
      load_line(top + i, {left + j, pixels.count, step}, patch.channels, to, to_stride);
    }
  }
}

// A line of the filter is short, so it is copied as whole vectors wherever the plane has them.
void RowLoader::load_planes(const Patch& patch, Index top, Run lefts, float* to,
                            Index to_stride) const {
  const Index width = geometry_.width, taps = geometry_.kernel_width;
  const Statistics statistics(statistics_, 0, geometry_.in_channels);
  const Index last_start = geometry_.pixels() - round_up(taps, kLanes);
  for (Index c = patch.channels.begin; c < patch.channels.end; ++c) {
    const float* plane = c < input_.colours(geometry_) ? x_ + c * geometry_.pixels() : embedding_;
    const float mean = statistics.mean[c], inverse_std = statistics.inverse_std[c];
    for (Index y = top; y < top + geometry_.kernel_height; ++y, to += taps) {
      const Index end = y < 0 || y >= geometry_.height ? 0 : width;  // of the pixels that exist
      const Index last_left = std::min(end - taps, last_start - y * width);
      float* line = to;
      for (Index i = 0, left = lefts.first; i < lefts.count;
           ++i, left += lefts.step, line += to_stride) {
        if (left >= 0 && left <= last_left) {
          for (Index j = 0; j < taps; j += kLanes) {
            store(line + j, (load(plane + y * width + left + j) - mean) * inverse_std);
          }
          continue;
        }
        for (Index x = left; x < left + taps; ++x) {
          line[x - left] = x >= 0 && x < end ? (plane[y * width + x] - mean) * inverse_std : 0;
        }
      }
    }
  }
  for (Index i = 0; i < lefts.count; ++i, to += to_stride)
    clear(to, to + patch.size() - patch.values());
}

}  // namespace df
