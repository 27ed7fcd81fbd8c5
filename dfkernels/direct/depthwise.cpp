#include "direct/direct.h"
#include "fusion/destination.h"

namespace df {
namespace {

constexpr Index kRingFloats = 40 << 10;  // a ring of lines stays in the L2 cache
constexpr Index kSplits = kSmall ? 1 : 8;

// Returns the columns of the padded input that a line of the convolution reads.
Index padded_width(const Geometry& geometry) {
  return (geometry.used_width() - 1) * geometry.stride_width + geometry.kernel_width;
}

// Returns how far a dgrad reads past either end of a line of grad_output.
Index overhang(const Geometry& geometry) {
  return geometry.kernel_width / geometry.stride_width + 2;
}

}  // namespace

Depthwise::Depthwise(const Geometry& geometry, Index ring_columns, Call& call)
    : geometry_(geometry),
      call_(call),
      slice_(std::min(
          geometry.out_padded(),
          std::max<Index>(kRingFloats / (geometry.kernel_height * ring_columns) / 64, 1) * 64)),
      slices_(ceil_div(geometry.out_padded(), slice_)),
      ring_columns_(ring_columns),
      taps_(call.scratch(geometry.taps() * geometry.out_padded())),
      ring_(call.scratch_per_thread(geometry.kernel_height * ring_columns * slice_)),
      lines_(call.scratch_per_thread(2 * geometry.used_width() * slice_)),
      held_(call.scratch_per_thread<Index>(geometry.kernel_height)),
      terms_(call.scratch_per_thread<Term>(geometry.taps())) {}

Range Depthwise::channels_of(Index slice) const {
  return {slice * slice_, std::min((slice + 1) * slice_, geometry_.out_padded())};
}

void Depthwise::pack(const float* weight, float scale, float magnitude) const {
  const Index taps = geometry_.taps(), channels = geometry_.out_padded();
  for (Index tap = 0; tap < taps; ++tap) {
    for (Index c = 0; c < channels; ++c) {
      const bool real = c < geometry_.out_channels;
      taps_[tap * channels + c] = real ? scale * as_sign(weight[c * taps + tap], magnitude) : 0;
    }
  }
}

void Depthwise::empty_ring(int thread) const {
  std::fill_n(held_[thread], geometry_.kernel_height, -1);
}

float* Depthwise::line(Index y, int thread, bool& held) const {
  const Index place = y % geometry_.kernel_height;
  held = std::exchange(held_[thread][place], y) == y;
  return ring_[thread] + place * ring_columns_ * slice_;
}

void Depthwise::find_terms(const RowLoader& input, Index y, Range channels, int thread) const {
  Term* term = terms_[thread];
  const float* weights = taps_ + channels.begin;
  for (Index i = 0; i < geometry_.kernel_height; ++i) {
    const Index padded = y * geometry_.stride_height + i, left = -geometry_.padding_width;
    bool held;
    float* values = line(padded, thread, held);
    if (!held) {
      input.load_line(padded - geometry_.padding_height, {left, ring_columns_}, channels, values,
                      channels.size());
    }
    for (Index j = 0; j < geometry_.kernel_width; ++j, weights += geometry_.out_padded()) {
      *term++ = {values + j * channels.size(), weights};
    }
  }
}

// Four pixels share each load of the weights.
void Depthwise::add_terms(const Term* terms, Index term_count, Index step, Index count,
                          Index channels, float* out, Index out_step) {
  constexpr int kPixels = 4, kVecs = std::min<int>(kLine / kLanes, 2);
  for (Index x = 0; x < count; x += kPixels) {
    with_constant<kPixels>(count - x, [&](auto pixels) DF_LAMBDA {
      constexpr int kCount = decltype(pixels)::value;
      for (Index c = 0; c < channels; c += kVecs * kLanes) {
        const auto result = [&](int i, int v)
                                DF_LAMBDA { return out + (x + i) * out_step + c + v; };
        RegisterBlock<kCount, kVecs> block(false, result);
        for (const Term* term = terms; term < terms + term_count; ++term) {
          const float *values = term->values + x * step + c, *weights = term->weights + c;
          block.each([&](Vec& sum, int i, int v)
                         DF_LAMBDA { sum += load(values + i * step + v) * load(weights + v); });
        }
        block.save(result);
      }
    });
  }
}

DepthwiseForward::DepthwiseForward(const Forward& op, Call& call)
    : Depthwise(op.geometry, padded_width(op.geometry), call), op_(op) {}

void DepthwiseForward::run(const float* bias, float* squares) const {
  pack(op_.weight.data, 1);
  const Index rows = op_.micro_batch.rows, width = geometry_.used_width();
  call_.parallel_for(op_.micro_batch.images * rows * slices_, [&](Index task, int thread) {
    const Index place = task / slices_, slice = task % slices_;
    const Range channels = channels_of(slice);
    const Index size = channels.size(), below = geometry_.pool_down() * width * size;
    const RowLoader input(geometry_, op_.micro_batch, op_.input, place / rows, place % rows);
    OutputWriter output(op_);
    empty_ring(thread);
    for (Index y = 0; y < geometry_.out_height(); ++y) {
      for (Index i = 0; i <= geometry_.pool_down(); ++i) {
        find_terms(input, (y << geometry_.pool_down()) + i, channels, thread);
        add_terms(terms_[thread], geometry_.taps(), geometry_.stride_width * size, width, size,
                  lines_[thread] + i * below, size);
      }
      const Index line = place * geometry_.out_height() + y;
      for (Index x = 0; x < geometry_.out_width(); ++x) {
        output.write_pixel((line * geometry_.out_width() + x) * geometry_.out_padded(), channels,
                           lines_[thread] + (x << geometry_.pool) * size, geometry_.pool * size,
                           below, bias);
      }
      if (squares) squares[line * slices_ + slice] = output.take_squares();
    }
  });
}

DepthwiseFeedback::DepthwiseFeedback(const Feedback& op, Call& call)
    : Depthwise(op.geometry, op.geometry.conv_width() + 2 * overhang(op.geometry), call), op_(op) {}

// The input's columns that are alike modulo the stride meet the same taps, and are taken together.
void DepthwiseFeedback::run(const GradOutputLoader& grad_output) const {
  pack(op_.weight.data, float(op_.scale), op_.signs ? mean_size(op_.weight) : 0);
  const Geometry& geometry = geometry_;
  const Index slots = op_.grad_output.live_rows(op_.micro_batch), stride = geometry.out_padded();
  const Index extra = overhang(geometry), down = geometry.stride_height,
              across = geometry.stride_width;
  call_.parallel_for(op_.micro_batch.images * slots * slices_, [&](Index task, int thread) {
    const Index place = task / slices_, image = place / slots;
    const Index row = grad_output.live_row(image, place % slots), used = geometry.used_width();
    const Range channels = channels_of(task % slices_);
    const Index size = channels.size();
    empty_ring(thread);
    for (Index y = 0; y < geometry.height; ++y) {
      for (Index x = 0; x < std::min(across, geometry.width); ++x) {
        const Index padded_y = y + geometry.padding_height, padded_x = x + geometry.padding_width;
        Term* term = terms_[thread];
        for (Index i = padded_y % down; i < geometry.kernel_height && i <= padded_y; i += down) {
          const Index source = (padded_y - i) / down;
          if (source >= geometry.used_height()) continue;
          bool held;
          float* values = line(source, thread, held) + extra * size;
          if (!held) {
            std::fill(values - extra * size, values, 0.0f);
            grad_output.load_pixels(image, row, source, {0, used}, channels, values, size);
            std::fill(values + used * size, values + (ring_columns_ - extra) * size, 0.0f);
          }
          for (Index j = padded_x % across; j < geometry.kernel_width; j += across) {
            *term++ = {values + (padded_x - j) / across * size,
                       taps_ + (i * geometry.kernel_width + j) * stride + channels.begin};
          }
        }
        const Index pixel = (place * geometry.height + y) * geometry.width + x;
        add_terms(terms_[thread], term - terms_[thread], size, ceil_div(geometry.width - x, across),
                  size, &op_.grad_input[pixel * stride + channels.begin], across * stride);
      }
    }
  });
}

DepthwiseUpdate::DepthwiseUpdate(const Update& op, Call& call)
    : Depthwise(op.geometry, padded_width(op.geometry), call),
      op_(op),
      live_(op, call),
      splits_(std::min(kSplits, live_.most())),
      part_size_((op.geometry.taps() + 1) * op.geometry.out_padded()),
      parts_(call.scratch(splits_ * part_size_)) {}

void DepthwiseUpdate::run(const GradOutputLoader& grad_output) const {
  const Index rows = live_.find(grad_output), taps = geometry_.taps();
  const Index stride = geometry_.out_padded(), width = geometry_.used_width();
  std::fill_n(parts_, splits_ * part_size_, 0.0f);
  call_.parallel_for(splits_ * slices_, [&](Index task, int thread) {
    const Index split = task / slices_;
    const Range channels = channels_of(task % slices_);
    const Index size = channels.size(), step = geometry_.stride_width * size;
    float *part = parts_ + split * part_size_ + channels.begin, *gradients = lines_[thread];
    for (Index place = rows * split / splits_; place < rows * (split + 1) / splits_; ++place) {
      const auto [image, row] = live_[place];
      const RowLoader input(geometry_, op_.micro_batch, op_.input, image, row);
      empty_ring(thread);
      for (Index y = 0; y < geometry_.used_height(); ++y) {
        find_terms(input, y, channels, thread);
        grad_output.load_pixels(image, row, y, {0, width}, channels, gradients, size);
        add_pixels(gradients, width, size, part + taps * stride);
        // Up to three taps share each load of the gradient, for a line of channels.
        for (Index c = 0; c < size; c += kLine) {
          for (Index first = 0; first < taps; first += 3) {
            with_constant<3>(taps - first, [&](auto count) DF_LAMBDA {
              constexpr int kCount = decltype(count)::value;
              const auto result = [&](int i, int v)
                                      DF_LAMBDA { return part + (first + i) * stride + c + v; };
              const float* values[kCount];
              DF_UNROLL for (int i = 0; i < kCount; ++i) values[i] =
                  terms_[thread][first + i].values + c;
              RegisterBlock<kCount, kLine / kLanes> block(false, result);
              for (Index x = 0; x < width; ++x) {
                block.each([&](Vec& sum, int i, int v) DF_LAMBDA {
                  sum += load(values[i] + x * step + v) * load(gradients + x * size + c + v);
                });
              }
              block.each([&](Vec& sum, int i, int v) DF_LAMBDA { sum += load(result(i, v)); });
              block.save(result);
            });
          }
        }
      }
    }
  });
  call_.parallel_for(ceil_div(stride, Adam::kBlockOut), [&](Index block, int) {
    const Range channels{block * Adam::kBlockOut, std::min((block + 1) * Adam::kBlockOut, stride)};
    const auto of_tap = [&](Index tap) DF_LAMBDA {
      return [&, tap](Index c) DF_LAMBDA {
        Vec sum{};
        for (Index split = 0; split < splits_; ++split)
          sum += load(parts_ + split * part_size_ + tap * stride + c);
        return sum;
      };
    };
    gather_weights(op_, {0, taps}, channels, of_tap);
    for (Index c = channels.begin; c < channels.end; c += kLanes)
      send_bias(op_, of_tap(taps)(c), c);
  });
}

}  // namespace df
