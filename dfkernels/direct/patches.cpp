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

void RowLoader::load_line(Index y, Range columns, Range channels, float* to) const {
  const Index stride = geometry_.in_padded(), size = channels.size();
  const Range inside{std::max<Index>(columns.begin, 0), std::min(columns.end, geometry_.width)};
  float* const end = to + columns.size() * size;
  if (y < 0 || y >= geometry_.height || inside.size() <= 0) return clear(to, end);
  float* first = to + (inside.begin - columns.begin) * size;
  clear(to, first), clear(first + inside.size() * size, end);

  const float* from = x_ + (y * geometry_.width + inside.begin) * stride;
  const auto copy = [&](const auto& prologue) DF_LAMBDA {
    for (Index x = inside.size(); x--; from += stride) {
      for (Index c = channels.begin; c < channels.end; c += kLine, first += kLine) {
        DF_UNROLL for (int v = 0; v < kLine; v += kLanes) {
          store(first + v, prologue(load(from + c + v), c + v));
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

void RowLoader::load_patch(const Patch& patch, Index y, Index x, float* to) const {
  const Index top = y * geometry_.stride_height - geometry_.padding_height;
  const Index left = x * geometry_.stride_width - geometry_.padding_width;
  if (geometry_.planar) return load_planes(patch, top, left, to);
  const Index line = geometry_.kernel_width * patch.channels.size();
  for (Index i = 0; i < geometry_.kernel_height; ++i) {
    load_line(top + i, {left, left + geometry_.kernel_width}, patch.channels, to + i * line);
  }
}

// A line of the filter is short, so it is copied as whole vectors wherever the plane has them.
void RowLoader::load_planes(const Patch& patch, Index top, Index left, float* to) const {
  const Index height = geometry_.height, width = geometry_.width, taps = geometry_.kernel_width;
  const Statistics statistics(statistics_, 0, geometry_.in_channels);
  const bool inside = left >= 0 && left + taps <= width;
  const Index last_start = geometry_.pixels() - round_up(taps, kLanes);
  float* const end = to + patch.size();
  for (Index c = patch.channels.begin; c < patch.channels.end; ++c) {
    const float* plane = c < input_.colours(geometry_) ? x_ + c * geometry_.pixels() : embedding_;
    const float mean = statistics.mean[c], inverse_std = statistics.inverse_std[c];
    for (Index y = top; y < top + geometry_.kernel_height; ++y, to += taps) {
      const Index start = y * width + left;
      if (y < 0 || y >= height) {
        clear(to, to + taps);
      } else if (inside && start <= last_start) {
        for (Index j = 0; j < taps; j += kLanes) {
          store(to + j, (load(plane + start + j) - mean) * inverse_std);
        }
      } else {
        for (Index j = 0; j < taps; ++j) {
          const bool exists = left + j >= 0 && left + j < width;
          to[j] = exists ? (plane[start + j] - mean) * inverse_std : 0;
        }
      }
    }
  }
  clear(to, end);
}

}  // namespace df
