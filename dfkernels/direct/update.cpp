#include "direct/direct.h"
#include "fusion/destination.h"

namespace df {
namespace {

// A block of the gradient has up to this many lines and columns, and then stays in the L2 cache.
constexpr Index kSide = kSmall ? 64 : 256;
constexpr Index kTasks = kSmall ? 1 : 8,
                kSplitPixels = 512;  // enough to balance threads, and to pay for a part

// Returns the size of equal parts of at most `most`, in whole units.
Index part_of(Index channels, Index most, Index unit) {
  return round_up(ceil_div(channels, ceil_div(channels, std::max(most / unit * unit, unit))), unit);
}

}  // namespace

Index LiveRows::find(const GradOutputLoader& grad_output) const {
  Index count = 0;
  for (Index image = 0; image < images_; ++image) {
    for (Index slot = 0; slot < slots_; ++slot) {
      if (const Index row = grad_output.live_row(image, slot); row >= 0)
        rows_[count++] = {image, row};
    }
  }
  return count;
}

DirectUpdate::DirectUpdate(const Update& op, Call& call)
    : op_(op),
      call_(call),
      live_(op, call),
      by_lines_(goes_by_lines(op.geometry, live_.most())),
      in_(part_of(op.geometry.in_padded(),
                  (op.geometry.taps() > 1 ? 5 * kSide / 4 : kSide) / op.geometry.taps(),
                  op.geometry.planar ? 1 : kLine)),
      out_(part_of(op.geometry.out_padded(), kSide, kLine)),
      across_(ceil_div(op.geometry.out_padded(), out_)),
      blocks_(ceil_div(op.geometry.in_padded(), in_) * across_),
      splits_(std::min(ceil_div(kTasks, blocks_),
                       ceil_div(live_.most() * op.geometry.used_height() * op.geometry.used_width(),
                                kSplitPixels))),
      part_size_((Patch{op.geometry, {0, in_}}.size() + 1) * out_),
      correlation_(call, by_lines_ ? in_ | kLine : Patch{op.geometry, {0, in_}}.stride(), out_),
      embedding_(op, live_, call),
      parts_(call.scratch((splits_ > 1 ? splits_ * blocks_ : call.threads()) * part_size_)) {
  if constexpr (!kSmall) {
    if (by_lines_) lines_ = call.scratch_per_thread(room_for_lines());
  }
}

Range DirectUpdate::in_channels(Index block) const {
  return {block / across_ * in_, std::min((block / across_ + 1) * in_, op_.geometry.in_padded())};
}

Range DirectUpdate::out_channels(Index block) const {
  return {block % across_ * out_,
          std::min((block % across_ + 1) * out_, op_.geometry.out_padded())};
}

void DirectUpdate::run(const GradOutputLoader& grad_output) const {
  const Index rows = live_.find(grad_output), pieces = ceil_div(out_, Adam::kBlockOut);
  const LineTiles tiles{op_.geometry.taps(), op_.geometry.used_width()};
  const Index count =
      rows * op_.geometry.used_height() * (by_lines_ ? tiles.per_line() : tiles.width);
  if (op_.input.embedding) embedding_.find_grad_inputs(grad_output, rows);
  const auto finish_piece = [&](Index block, Index piece, const float* parts) {
    const Range out = out_channels(block);
    const Index first = out.begin + piece * Adam::kBlockOut;
    if (first < out.end) finish(block, {first, std::min(first + Adam::kBlockOut, out.end)}, parts);
  };
  call_.parallel_for(splits_ * blocks_, [&](Index task, int thread) {
    const Index split = task / blocks_, block = task % blocks_;
    float* part = parts_ + (splits_ > 1 ? block * splits_ + split : thread) * part_size_;
    correlate(grad_output, {count * split / splits_, count * (split + 1) / splits_}, count, block,
              thread, part);
    for (Index piece = 0; splits_ == 1 && piece < pieces; ++piece) finish_piece(block, piece, part);
  });
  call_.parallel_for(splits_ > 1 ? blocks_ * pieces : 0, [&](Index task, int) {
    finish_piece(task / pieces, task % pieces, parts_ + task / pieces * splits_ * part_size_);
  });
  if (op_.input.embedding) embedding_.finish(rows);
}

// Leaves in `part` the bias's gradient, and then the block's as [place in the patch][channel].
void DirectUpdate::correlate(const GradOutputLoader& grad_output, Range positions, Index all,
                             Index block, int thread, float* part) const {
  if constexpr (!kSmall) {
    if (by_lines_) return correlate_lines(grad_output, positions, block, thread, part);
  }
  const Geometry& geometry = op_.geometry;
  const Patch patch{geometry, in_channels(block)};
  const Range out = out_channels(block);
  const Index width = geometry.used_width(), height = geometry.used_height(), columns = out.size();
  const Index batches = ceil_div(positions.size(), correlation_.pixels());
  std::fill_n(part, batches ? columns : part_size_, 0.0f);
  for (Index batch = 0; batch < batches; ++batch) {
    const Range pixels{positions.begin + positions.size() * batch / batches,
                       positions.begin + positions.size() * (batch + 1) / batches};
    float* room = correlation_.room(thread);
    for_lines(pixels, height, width, [&](Index place, Index y, Range xs, Index done) {
      const auto [image, row] = live_[place];
      grad_output.load_pixels(image, row, y, xs, out, room + done * columns, columns);
    });
    if (patch.channels.begin == 0) add_pixels(room, pixels.size(), columns, part);
    correlation_.take_right(pixels.size(), columns, thread);
    for_lines(pixels, height, width, [&](Index place, Index y, Range xs, Index done) {
      const RowLoader input(geometry, op_.micro_batch, op_.input, live_[place].image,
                            live_[place].row);
      input.load_patches(patch, y, {xs.begin, xs.size()}, room + done * correlation_.stride(),
                         correlation_.stride());
    });

    Prefetcher prefetcher;
    if (op_.micro_batch.rows == 1) {
      const Range next{pixels.end, std::min(pixels.end + pixels.size(), positions.end)};
      prefetch_input(prefetcher, geometry, op_.input, patch.channels, next, all);
      prefetch_gradient(prefetcher, geometry, op_.grad_output, out, next, all);
      prefetcher.spread_over(Gemm::blocks(patch.size(), columns));
    }
    correlation_.add(pixels.size(), patch.size(), columns, batch > 0, part + columns, prefetcher,
                     thread);
  }
}

// Adds up the splits of some of a block's output channels, and sends them on.
void DirectUpdate::finish(Index block, Range channels, const float* parts) const {
  const Geometry& geometry = op_.geometry;
  const Patch patch{geometry, in_channels(block)};
  const Range out = out_channels(block);
  const auto total = [&](Index line, Index c) DF_LAMBDA {
    const float* part = parts + line * out.size() + c - out.begin;
    Vec sum = load(part);
    for (Index split = 1; split < splits_; ++split) sum += load(part + split * part_size_);
    return sum;
  };
  const Index taps = geometry.taps();
  const Range weights{patch.channels.begin * taps,
                      std::min(patch.channels.end, geometry.in_channels) * taps};
  gather_weights(op_, weights, channels, [&](Index weight) DF_LAMBDA {
    return [&, line = 1 + patch.place_of(weight)](Index c) DF_LAMBDA { return total(line, c); };
  });
  for (Index c = channels.begin; weights.begin == 0 && c < channels.end; c += kLanes) {
    send_bias(op_, total(0, c), c);
  }
}

}  // namespace df
