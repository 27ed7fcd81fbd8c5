// Computes one layer's weight gradient (wgrad) over its live rows. It writes that out, or steps
// the optimiser in place.
//
// Reads    x, h, the pool indices, the grad_inputs from above
// Writes   two gradients; or the parameters, their optimiser state, and the running statistics
// Never in memory: the normalised input, grad_output, an im2col matrix
#include "direct/direct.h"
#include "first_layer/first_layer.h"
#include "fusion/anchors.h"
#include "fusion/destination.h"
#include "fusion/grad_output.h"
#include "fusion/spectra.h"
#include "winograd/wgrad.h"
#include "winograd/wgrad_int16.h"

namespace df {
namespace {

void check(const Update& op) {
  const Geometry& geometry = op.geometry;
  check(geometry), check(op.micro_batch, false);
  check(op.input, geometry, op.micro_batch), check(op.grad_output, geometry, op.micro_batch);
  require(bool(op.gradients) != bool(op.optimiser), "a wgrad goes to tensors or to an optimiser");
  if (op.gradients) {
    require(!op.input.embedding && !op.anchors, "only an optimiser takes an embedding or anchors");
    check("the weight's gradient", op.gradients.weight, {geometry.weights()});
    return check("the bias's gradient", op.gradients.bias, {geometry.out_channels});
  }
  const Parameters& learned = op.optimiser.parameters;
  check(learned);
  require(same(learned.geometry, geometry), "the parameters are another convolution's");
  require(bool(op.input.statistics), "an optimiser needs the input's statistics");
  require(op.optimiser.batch >= op.micro_batch.images, "the batch is smaller than its micro-batch");
  require(bool(learned.embedding) == bool(op.input.embedding) &&
              bool(learned.anchors) == bool(op.anchors) &&
              bool(learned.offsets) == bool(op.anchors),
          "the optimiser has other parameters than the convolution");
  if (op.input.embedding) check("embedding", learned.embedding.value, {op.input.embedding.count});
  if (!op.anchors) return;
  check(op.anchors, geometry, op.micro_batch, true);
  check("anchors", learned.anchors.value, {op.anchors.anchors.count});
  check("offsets", learned.offsets.value, {op.anchors.classes});
}

// In a small map, a tap may meet grad_output only over padding. Its gradient is then exactly zero,
// but the transform leaves the other taps' rounding in it, which Adam would magnify into a whole
// step. The first line of taps and the first column round worst.
[[maybe_unused]] DF_INLINE void restore_zeros(const Geometry& geometry, Vec (&taps)[kTaps]) {
  Vec largest{};
  for (const Vec& tap : taps) largest = abs(tap) > largest ? abs(tap) : largest;
  DF_UNROLL for (int tap = 0; tap < kTaps; ++tap) {
    const bool blind =
        (geometry.height == 1 && tap / 3 != 1) || (geometry.width == 1 && tap % 3 != 1);
    const float rounding = 0x1p-19f * (tap / 3 ? 1 : 2) * (tap % 3 ? 1 : 2);
    taps[tap] = blind ? Vec{} : abs(taps[tap]) < rounding * largest ? Vec{} : taps[tap];
  }
}

// Cuts the wgrad into tasks: blocks of channels, with split-K over the live tiles. The splits
// depend on the shapes alone, so every sum has the same order on any number of threads.
template <class Wgrad>
struct Blocking {
  Index in, out, splits;
  Index across, blocks;

  Blocking(const Update& op, const Tiles& grid, Index threads) {
    // There are enough splits to balance threads, each long enough to pay for its inverse
    // transform.
    constexpr Index kTasks = 8, kSplitTiles = 96, kLeastTiles = 24;
    const Index ins = op.geometry.in_padded(), outs = op.geometry.out_padded();
    const Index tiles =
        op.micro_batch.images * op.grad_output.live_rows(op.micro_batch) * grid.per_row();
    splits = std::min(ceil_div(kTasks, ceil_div(ins, kSlice) * ceil_div(outs, kSlice)),
                      ceil_div(tiles, kSplitTiles));
    splits = std::min(splits, std::max<Index>(tiles / (4 * kSplitTiles), 2));  // longer is faster
    if (splits > 1) splits = round_up(splits, 2);
    const auto cut = [](Index channels, Index parts) {
      return round_up(ceil_div(channels, parts), kLine);
    };
    // With few tiles the sums outweigh the spectra, so narrow blocks keep them in the L2 cache.
    const bool few = tiles <= kLeastTiles;
    in = cut(ins, ceil_div(ins, few ? kSlice : Wgrad::kWidestIn)),
    out = cut(outs, ceil_div(outs, few ? kSlice / 2 : Wgrad::kWidestOut));
    for (;;) {
      across = ceil_div(outs, out), blocks = ceil_div(ins, in) * across;
      if (splits * blocks >= threads || in + out == 2 * kLine) break;
      Index& wider = in >= out ? in : out;
      wider = cut(wider, 2);
    }
  }
};

// Computes the weight gradient of a layer whose input is channels-last, in Winograd's domain.
template <class Wgrad>
class HiddenUpdate {
 public:
  HiddenUpdate(const Update& op, Call& call)
      : op_(op),
        call_(call),
        grid_(op.geometry.used_height(), op.geometry.used_width()),
        cut_(op, grid_, call.threads()),
        wgrad_(call, grid_, cut_.in, cut_.out,
               op.micro_batch.images * op.grad_output.live_rows(op.micro_batch)),
        part_size_((kTaps * cut_.in + 1) * cut_.out),
        live_(op, call),
        parts_(call.scratch((cut_.splits > 1 ? cut_.splits * cut_.blocks : call.threads()) *
                            part_size_)) {}

  void run(const GradOutputLoader& grad_output) const {
    const Index rows = live_.find(grad_output);
    const Index tiles = rows * grid_.per_row(), splits = cut_.splits, lines = cut_.in / kLine;
    call_.parallel_for(splits * cut_.blocks, [&](Index task, int thread) {
      const Index split = task / cut_.blocks, block = task % cut_.blocks;
      float* part = parts_ + (splits > 1 ? block * splits + split : thread) * part_size_;
      correlate(grad_output, {tiles * split / splits, tiles * (split + 1) / splits}, block, thread,
                part);
      for (Index line = 0; splits == 1 && line < lines; ++line) finish(block, line, part);
    });
    call_.parallel_for(splits > 1 ? cut_.blocks * lines : 0, [&](Index task, int) {
      finish(task / lines, task % lines, parts_ + task / lines * splits * part_size_);
    });
  }

 private:
  Range in_channels(Index block) const {
    const Index first = block / cut_.across * cut_.in;
    return {first, std::min(first + cut_.in, op_.geometry.in_padded())};
  }

  Range out_channels(Index block) const {
    const Index first = block % cut_.across * cut_.out;
    return {first, std::min(first + cut_.out, op_.geometry.out_padded())};
  }

  // Leaves in `part` the block's gradient [input channel][tap][output channel], then the bias's.
  void correlate(const GradOutputLoader& grad_output, Range tiles, Index block, int thread,
                 float* part) const {
    const Geometry& geometry = op_.geometry;
    const Range in = in_channels(block), out = out_channels(block);
    const Index channels = geometry.in_padded();
    float* bias = part + kTaps * cut_.in * cut_.out;
    std::fill_n(bias, out.size(), 0.0f);
    wgrad_.run(
        tiles, in.size(), out.size(), thread,
        [&](Index tile, Range some, float* spectrum) {
          const auto [place, y, x] = grid_[tile];
          const auto [image, row] = live_[place];
          transform_input(geometry, op_.micro_batch, op_.input, image, row, y, x,
                          {in.begin + some.begin, in.begin + some.end}, spectrum);
        },
        [&](Index tile, Range some, float* spectrum) {
          const auto [place, y, x] = grid_[tile];
          const auto [image, row] = live_[place];
          transform_tile(geometry, grad_output.terms_of(image, row), y, x,
                         {out.begin + some.begin, out.begin + some.end}, spectrum,
                         bias + some.begin);
        },
        [&](Range next) {
          if (op_.micro_batch.rows > 1 || op_.input.selection)
            return Prefetches{};  // live rows lie apart
          const auto [h, received] = grad_output.under(grid_, next);
          return Prefetches{lines_under(op_.input.x.data, grid_, next, kTile, geometry.height,
                                        geometry.width * channels),
                            h, received};
        },
        part);
  }

  // Adds up the splits of one line of a block's input channels, and sends them on.
  void finish(Index block, Index line, float* parts) const {
    const Range in = in_channels(block), out = out_channels(block);
    const Index first = line * kLine, width = out.size();
    const Index last = std::min({first + kLine, in.size(), op_.geometry.in_channels - in.begin});
    if (first >= last) return;
    const auto total = [&](Index offset) DF_LAMBDA {
      Vec sum = load(parts + offset);
      for (Index split = 1; split < cut_.splits; ++split)
        sum += load(parts + split * part_size_ + offset);
      return sum;
    };
    for (Index k = first; k < last; ++k) {
      for (Index c = 0; c < width; c += kLanes) {
        Vec taps[kTaps];
        DF_UNROLL for (int tap = 0; tap < kTaps; ++tap) taps[tap] =
            total((kTaps * k + tap) * width + c);
        restore_zeros(op_.geometry, taps);
        DF_UNROLL for (int tap = 0; tap < kTaps; ++tap)
            store(parts + (kTaps * k + tap) * width + c, taps[tap]);
      }
    }
    for (Index c = 0; c < width; c += Adam::kBlockOut) {
      send_weights(op_, parts + kTaps * first * width + c, width,
                   {kTaps * (in.begin + first), kTaps * (in.begin + last)},
                   {out.begin + c, std::min(out.begin + c + Adam::kBlockOut, out.end)});
    }
    for (Index c = 0; in.begin + first == 0 && c < width; c += kLanes) {
      send_bias(op_, total(kTaps * cut_.in * cut_.out + c), out.begin + c);
    }
  }

  const Update& op_;
  const Call& call_;
  const Tiles grid_;
  const Blocking<Wgrad> cut_;
  const Wgrad wgrad_;
  const Index part_size_;
  const LiveRows live_;
  float* const parts_;
};

// The batch's mean and unbiased variance are those of its groups, weighted by their images.
void update_running_statistics(const Update& op) {
  const MicroBatch& micro_batch = op.micro_batch;
  const Index channels = op.geometry.in_channels;
  const Parameters& learned = op.optimiser.parameters;
  float* moments[] = {learned.moments.data, learned.moments.data + channels};
  if (!op.optimiser.accumulate) std::fill_n(moments[0], 2 * channels, 0.0f);
  for (Index group = 0; group < micro_batch.groups(); ++group) {
    const Statistics statistics(op.input.statistics.data, group, op.geometry.in_padded());
    const float n =
        float(micro_batch.images_in(group) * micro_batch.statistics_rows * op.geometry.pixels());
    const float share = float(micro_batch.images_in(group)) / float(op.optimiser.batch);
    for (Index c = 0; c < channels; ++c) {
      moments[0][c] += share * statistics.mean[c];
      moments[1][c] += share * n / std::max(n - 1, 1.0f) * statistics.variance[c];
    }
  }
  if (op.optimiser.apply) move_running_statistics(learned);
}

template <class Layer>
void run(const Update& op, Call& call) {
  const GradOutputLoader grad_output(op.grad_output, op.geometry, op.micro_batch, call);
  const Layer layer(op, call);
  call.start();

  grad_output.start();
  layer.run(grad_output);
  if (op.anchors) update_anchors(op, call);
  if (op.optimiser && op.optimiser.parameters.moments) update_running_statistics(op);
}

void update(const Update& op, Call& call) {
  check(op);
  if (op.optimiser && op.optimiser.parameters.step_state.fault[0]) return;
  if (op.optimiser && op.optimiser.parameters.only_anchors) {
    require(bool(op.anchors), "there are no anchors to learn");
    return update_anchors(op, call);
  }
  if (op.geometry.depthwise) return run<DepthwiseUpdate>(op, call);
  if constexpr (!kSmall) {
    if (op.geometry.is_usual()) {
      if (op.geometry.planar) return run<FirstUpdate>(op, call);
      if constexpr (kHasIntegers) {
        if (call.product() == Product::kInt16) return run<HiddenUpdate<IntegerWgrad>>(op, call);
      }
      return run<HiddenUpdate<WinogradWgrad>>(op, call);
    }
  }
  run<DirectUpdate>(op, call);
}

}  // namespace
}  // namespace df

df::Index df_update(const df::Update* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::update);
}
