#include "direct/direct.h"
#include "machine/transpose.h"

namespace df {

DirectForward::DirectForward(const Forward& op, Call& call)
    : op_(op),
      call_(call),
      patch_{op.geometry, {0, op.geometry.in_padded()}},
      chunks_(ceil_div(op.geometry.out_padded(), Gemm::kColumns)),
      gemm_(call, patch_.size(), op.geometry.out_padded()),
      filters_(call.scratch_per_thread(patch_.size() * kPanel)) {}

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

  const Positions positions{geometry};
  const Index rows = op_.micro_batch.rows, corners = positions.corners;
  const Index count = op_.micro_batch.images * rows * positions.per_row;
  const Index blocks = ceil_div(count, gemm_.pixels()), stride = geometry.out_padded();
  const Index size = round_up(ceil_div(count, blocks), 12);
  // Threads that share out channels each load all the patches, so that is for few positions.
  const Index slices = blocks < 4 * call_.threads() ? std::min<Index>(chunks_, call_.threads()) : 1;
  call_.parallel_for(ceil_div(count, size) * slices, [&](Index task, int thread) {
    const Index first = task / slices * size, pixels = std::min(size, count - first);
    for (Index i = 0; i < pixels;) {
      const Index row = (first + i) / positions.per_row;
      const RowLoader input(geometry, op_.micro_batch, op_.input, row / rows, row % rows);
      for (const Index end = std::min(pixels, (row + 1) * positions.per_row - first); i < end;
           ++i) {
        const Positions::Place place = positions[first + i];
        input.load_patch(patch_, place.y, place.x, gemm_.room(i, thread));
        gemm_.take(i, thread);
      }
    }
    OutputWriter output(op_);
    const Index slice = task % slices, next = Gemm::kColumns;
    for (Index chunk = chunks_ * slice / slices; chunk < chunks_ * (slice + 1) / slices; ++chunk) {
      const Range channels{chunk * next, std::min((chunk + 1) * next, stride)};
      const float* z = gemm_.multiply(pixels, 0, channels, thread);
      for (Index pixel = first / corners; pixel < (first + pixels) / corners; ++pixel) {
        output.write_pixel(pixel * stride, channels, z, geometry.pool * next,
                           geometry.pool_down() * 2 * next, bias);
        if (squares) squares[pixel * chunks_ + chunk] = output.take_squares();
        z += corners * next;
      }
    }
  });
}

}  // namespace df
