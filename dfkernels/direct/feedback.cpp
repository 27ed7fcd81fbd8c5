#include "direct/direct.h"

namespace df {

float mean_size(const Span<const float>& values) {
  constexpr Index kRun = 64 * kLanes;  // short enough to sum in float32
  double total = 0;
  Index i = 0;
  for (; i + kRun <= values.count; i += kRun) {
    Vec sum{};
    for (Index j = i; j < i + kRun; j += kLanes) sum += abs(load(&values[j]));
    total += sum_lanes(sum);
  }
  for (; i < values.count; ++i) total += std::abs(values[i]);
  return float(total / double(values.count));
}

DirectFeedback::DirectFeedback(const Feedback& op, Call& call)
    : op_(op),
      call_(call),
      gemm_(call, op.geometry.out_padded(), op.geometry.in_padded(), op.geometry.taps()) {}

void DirectFeedback::run(const GradOutputLoader& grad_output) const {
  const Geometry& geometry = op_.geometry;
  const Index taps = geometry.taps(), length = taps * geometry.in_channels;
  const float magnitude = op_.signs ? mean_size(op_.weight) : 0, scale = float(op_.scale);
  gemm_.pack([&](Index tap, Range channels, float* to, int) {
    const Index real = std::min(channels.end, geometry.in_channels) - channels.begin;
    for (Index k = 0; k < geometry.out_padded(); ++k, to += kPanel) {
      const Index count = k < geometry.out_channels ? std::max<Index>(real, 0) : 0;
      const float* from = count ? &op_.weight[k * length + channels.begin * taps + tap] : nullptr;
      if (count == kPanel && taps == 1 && !magnitude) {
        for (Index c = 0; c < kPanel; c += kLanes) store(to + c, scale * load(from + c));
        continue;
      }
      for (Index c = 0; c < count; ++c) to[c] = scale * as_sign(from[c * taps], magnitude);
      std::fill(to + count, to + kPanel, 0.0f);
    }
  });

  const Index places = op_.micro_batch.images * op_.grad_output.live_rows(op_.micro_batch);
  const Index pixels = geometry.used_height() * geometry.used_width();
  const Index size = std::max<Index>(gemm_.pixels() / pixels, 1), runs = ceil_div(places, size);
  const Index panels = ceil_div(geometry.in_padded(), kPanel);
  const Index slices = runs < 4 * call_.threads() ? std::min<Index>(panels, call_.threads()) : 1;
  call_.parallel_for(runs * slices, [&](Index task, int thread) {
    const Index run = task / slices, slice = task % slices;
    const Range channels{panels * slice / slices * kPanel,
                         std::min(panels * (slice + 1) / slices * kPanel, geometry.in_padded())};
    run_task(grad_output, {places * run / runs, places * (run + 1) / runs}, channels, thread);
  });
}

void DirectFeedback::run_task(const GradOutputLoader& grad_output, Range places, Range channels,
                              int thread) const {
  const Geometry& geometry = op_.geometry;
  const Index slots = op_.grad_output.live_rows(op_.micro_batch), stride = geometry.in_padded();
  const Index height = geometry.used_height(), width = geometry.used_width();
  // If the filters tile the input exactly, each pixel gets one term, which is stored as it is.
  const bool tiles = geometry.kernel_height == geometry.stride_height &&
                     geometry.kernel_width == geometry.stride_width &&
                     height * geometry.kernel_height == geometry.height &&
                     width * geometry.kernel_width == geometry.width && !geometry.padding_height &&
                     !geometry.padding_width;
  for (Index p = places.begin * geometry.pixels(); !tiles && p < places.end * geometry.pixels();
       ++p) {
    std::fill_n(&op_.grad_input[p * stride + channels.begin], channels.size(), 0.0f);
  }

  const Index start = places.begin * height * width, count = places.size() * height * width;
  const Index blocks = ceil_div(count, gemm_.pixels()),
              all = op_.micro_batch.images * slots * height * width;
  const Range outputs{0, geometry.out_padded()};
  for (Index block = 0; block < blocks; ++block) {
    const Range pixels{start + count * block / blocks, start + count * (block + 1) / blocks};
    gemm_.fill(pixels.size(), thread, [&](Range some, float* to, Index to_stride) {
      for_lines(
          {pixels.begin + some.begin, pixels.begin + some.end}, height, width,
          [&](Index place, Index y, Range xs, Index done) {
            const Index image = place / slots, row = grad_output.live_row(image, place % slots);
            grad_output.load_pixels(image, row, y, xs, outputs, to + done * to_stride, to_stride);
          });
    });

    Prefetcher prefetcher;
    const Range next{pixels.end, pixels.end + pixels.size()};
    if (tiles)
      prefetcher.add(op_.grad_input.data, op_.grad_input.count, stride, channels, next, all);
    prefetch_gradient(prefetcher, geometry, op_.grad_output, outputs, next, all);
    prefetcher.spread_over(geometry.taps() * Gemm::blocks(pixels.size(), channels.size()));
    if (tiles && geometry.taps() == 1) {
      float* to = &op_.grad_input[pixels.begin * stride + channels.begin];
      gemm_.multiply(pixels.size(), 0, channels, to, stride, prefetcher, thread);
      continue;
    }
    for (Index tap = 0; tap < geometry.taps(); ++tap) {
      for (Index first = channels.begin; first < channels.end; first += Gemm::kColumns) {
        const Range some{first, std::min(first + Gemm::kColumns, channels.end)};
        gemm_.multiply(pixels.size(), tap, some, gemm_.room(thread), Gemm::kColumns, prefetcher,
                       thread);
        scatter(gemm_.room(thread), pixels, tap, some, !tiles);
      }
    }
  }
}

// Takes terms[pixel][Gemm::kColumns] to the input's pixels under one tap.
void DirectFeedback::scatter(const float* terms, Range pixels, Index tap, Range channels,
                             bool add) const {
  const Geometry& geometry = op_.geometry;
  const Index down = tap / geometry.kernel_width - geometry.padding_height;
  const Index across = tap % geometry.kernel_width - geometry.padding_width;
  for_lines(pixels, geometry.used_height(), geometry.used_width(),
            [&](Index place, Index line, Range xs, Index done) {
              const Index y = line * geometry.stride_height + down;
              for (Index i = 0; y >= 0 && y < geometry.height && i < xs.size(); ++i) {
                const Index x = (xs.begin + i) * geometry.stride_width + across;
                if (x < 0 || x >= geometry.width) continue;
                const Index pixel = (place * geometry.height + y) * geometry.width + x;
                float* to = &op_.grad_input[pixel * geometry.in_padded() + channels.begin];
                const float* from = terms + (done + i) * Gemm::kColumns;
                for (Index c = 0; c < channels.size(); c += kLanes)
                  store(to + c, load(from + c) + (add ? load(to + c) : Vec{}));
              }
            });
}

}  // namespace df
