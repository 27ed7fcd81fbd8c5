#include "direct/direct.h"
#include "machine/transpose.h"

namespace df {

DirectForward::DirectForward(const Forward& op, Call& call)
    : op_(op),
      call_(call),
      patch_{op.geometry, {0, op.geometry.in_padded()}},
      chunks_(ceil_div(op.geometry.out_padded(), Gemm::kColumns)),
      gemm_(call, patch_.size(), op.geometry.out_padded()),
      filters_(call.scratch_per_thread(patch_.size() * kWidestPanel)) {}

void DirectForward::pack(Range channels, float* to, int thread) const {
  const Geometry& geometry = op_.geometry;
  const Index taps = geometry.taps(), length = taps * geometry.in_channels;
  const Index real = std::min(channels.end, geometry.out_channels) - channels.begin;
  const bool in_order = geometry.planar || taps == 1;
  float* filters = in_order ? to : filters_[thread];
  if (real < channels.size()) std::fill_n(filters, length * kPanel, 0.0f);
  if (real > 0)
    transpose(&op_.weight[channels.begin * length], length, filters, kPanel, real, length);
  std::fill(filters + length * kPanel, filters + patch_.size() * kPanel, 0.0f);
  for (Index tap = 0; !in_order && tap < taps; ++tap) {
    for (Index c = 0; c < geometry.in_padded(); ++c, to += kPanel) {
      std::memcpy(to, filters + (c * taps + tap) * kPanel, kPanel * sizeof(float));
    }
  }
}

void DirectForward::run(const float* bias, float* squares) const {
  const Geometry& geometry = op_.geometry;
  gemm_.pack([&](Index, Range channels, float* to, int thread) { pack(channels, to, thread); });

  // The inputs of a pool are neighbours among the positions.
  const Index rows = op_.micro_batch.rows, corners = Index(1)
                                                     << (geometry.pool_down() + geometry.pool);
  const Index count = op_.micro_batch.images * rows * geometry.out_pixels() * corners;
  const Index blocks = ceil_div(count, gemm_.pixels()), stride = geometry.out_padded();
  const Index size = round_up(ceil_div(count, blocks), 12);
  // Threads that share out channels each load all the patches, so that is for few positions.
  const Index slices = blocks < 4 * call_.threads() ? std::min<Index>(chunks_, call_.threads()) : 1;
  const bool plain = !(geometry.pool || op_.epilogue.bias || op_.epilogue.relu || squares);
  call_.parallel_for(ceil_div(count, size) * slices, [&](Index task, int thread) {
    const Index first = task / slices * size, positions = std::min(size, count - first);
    gemm_.fill(positions, thread, [&](Range some, float* to, Index to_stride) {
      const Range pixels{(first + some.begin) / corners, (first + some.end) / corners};
      for_lines(
          pixels, geometry.out_height(), geometry.out_width(),
          [&](Index row, Index y, Range xs, Index done) {
            const RowLoader input(geometry, op_.micro_batch, op_.input, row / rows, row % rows);
            for (Index corner = 0; corner < corners; ++corner) {
              const Run run{(xs.begin << geometry.pool) + corner % 2, xs.size(), 1 + geometry.pool};
              input.load_patches(patch_, (y << geometry.pool_down()) + corner / 2, run,
                                 to + (done * corners + corner) * to_stride, corners * to_stride);
            }
          });
    });

    Prefetcher prefetcher;
    if (slices == 1) {
      const Range next{first + size, first + 2 * size};
      prefetcher.add(op_.h.data, op_.h.count, stride, {0, stride}, next, count);
      prefetch_input(prefetcher, geometry, op_.input, patch_.channels, next, count);
      prefetcher.spread_over(Gemm::blocks(positions, stride));
    }
    OutputWriter output(op_);
    const Index slice = task % slices, next = Gemm::kColumns;
    for (Index chunk = chunks_ * slice / slices; chunk < chunks_ * (slice + 1) / slices; ++chunk) {
      const Range channels{chunk * next, std::min((chunk + 1) * next, stride)};
      float* z = plain ? &op_.h[first * stride + channels.begin] : gemm_.room(thread);
      gemm_.multiply(positions, 0, channels, z, plain ? stride : next, prefetcher, thread);
      for (Index pixel = first / corners; !plain && pixel < (first + positions) / corners;
           ++pixel) {
        output.write_pixel(pixel * stride, channels, z, geometry.pool * next,
                           geometry.pool_down() * 2 * next, bias);
        if (squares) squares[pixel * chunks_ + chunk] = output.take_squares();
        z += corners * next;
      }
    }
  });
}

}  // namespace df
