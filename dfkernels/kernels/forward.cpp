// Computes one layer's forward pass in one call.
//
// Reads    x (images, rows, H, W, C_in), each group's statistics, the weights, any anchors
// Writes   h, the pool indices, goodness, the next layer's statistics, and each image's loss,
//          hardest negative or energy, and grad_energy
// Never in memory: the normalised input, the pre-activation, a whole im2col matrix
#include <numeric>

#include "call/checks.h"
#include "direct/direct.h"
#include "first_layer/first_layer.h"
#include "fusion/activation.h"
#include "fusion/anchors.h"
#include "fusion/loss.h"
#include "fusion/moments.h"
#include "fusion/spectra.h"

namespace df {
namespace {

void check(const Forward& op) {
  const Geometry& geometry = op.geometry;
  const MicroBatch& micro_batch = op.micro_batch;
  check(geometry), check(micro_batch), check(op.input, geometry, micro_batch);
  check("weight", op.weight, {geometry.weights()});
  const Index images = micro_batch.images, rows = micro_batch.rows;
  const Index pixels = geometry.out_pixels(), channels = geometry.out_padded();
  check("h", op.h, {images, rows, pixels, channels});

  const auto& [bias, relu, pool_indices, statistics, goodness, anchors, loss, selection] =
      op.epilogue;
  if (bias) check("bias", bias, {geometry.out_channels});
  if (pool_indices) check("pool_indices", pool_indices, {op.h.count});
  if (statistics) check("statistics", statistics, {micro_batch.groups(), 3, channels});
  if (anchors) check(anchors, geometry, micro_batch, bool(loss));
  if (selection) check(selection, micro_batch, false), require(!anchors, "anchors select no rows");
  if (goodness || anchors || loss || selection) {
    check("goodness", goodness, {images, anchors ? anchors.classes : rows});
  }
  if (!loss) return;
  check("the losses", loss.values, {images});
  check("fault", loss.fault, {1});
  if (anchors) {
    return check("grad_energy", loss.grad_energy, {images, anchors.cells.count(), channels});
  }
  require(rows > 1, "a loss needs a negative row");
  check("hardest", loss.hardest, {images});
  check("grad_energy", loss.grad_energy, {images, op.micro_batch.rows});
  if (!loss.selection) return;
  check(loss.selection, micro_batch, true), check("hardest_of_all", loss.hardest_of_all, {images});
}

// Computes the convolution of a layer whose input is channels-last, by Winograd's method.
class HiddenForward {
 public:
  HiddenForward(const Forward& op, Call& call)
      : op_(op),
        grid_(op.geometry.used_height(), op.geometry.used_width()),
        slices_(ceil_div(op.geometry.out_padded(), kSlice)),
        convolution_(call, {op.geometry, op.weight.data, false, call.product()}, grid_,
                     op.micro_batch.images * op.micro_batch.rows) {}

  Index parts_per_row() const { return grid_.per_row() * slices_; }

  void run(const float* bias, float* squares) const {
    const Geometry& geometry = op_.geometry;
    const Index in = geometry.in_padded(), rows = op_.micro_batch.rows;
    convolution_.run(
        [&](Index tile, float* spectrum) {
          const auto [row, y, x] = grid_[tile];
          transform_input(geometry, op_.micro_batch, op_.input, row / rows, row % rows, y, x,
                          {0, in}, spectrum);
        },
        [&](Index tile, const float* spectrum, Range channels) {
          geometry.pool ? activate<true>(tile, spectrum, channels, bias, squares)
                        : activate<false>(tile, spectrum, channels, bias, squares);
        },
        [&](Range tiles, Range next) {
          // Selected rows lie apart.
          const PrefetchRange input = op_.input.selection
                                          ? PrefetchRange{}
                                          : lines_under(op_.input.x.data, grid_, next, kTile,
                                                        geometry.height, geometry.width * in);
          return Prefetches{input, lines_under(op_.h.data, grid_, tiles, kTile >> geometry.pool,
                                               geometry.out_height(),
                                               geometry.out_width() * geometry.out_padded())};
        });
  }

 private:
  template <bool Pool>
  __attribute__((noinline)) void activate(Index tile, const float* spectrum, Range channels,
                                          const float* bias, float* squares) const {
    constexpr int kSide = kTile >> Pool;
    const Geometry& geometry = op_.geometry;
    const auto [row, y, x] = grid_[tile];
    const Index pixel = geometry.out_padded(), line = geometry.out_width() * pixel;
    const Index corner = (row * geometry.out_height() + (y >> Pool)) * line + (x >> Pool) * pixel;
    const Index lines = std::min<Index>(kSide, geometry.out_height() - (y >> Pool)),
                columns = geometry.out_width() - (x >> Pool);
    OutputWriter output(op_);
    for (Index slice = channels.begin; slice < channels.end; slice += kSlice) {
      for (Index c = slice; c < std::min(slice + kSlice, channels.end); c += kLanes) {
        const winograd::Inverse inverse(spectrum + spectrum_offset(c - channels.begin));
        const Vec gain = convolution_.gain(c), shift = load(bias + c);
#pragma GCC unroll 1
        for (Index i = 0, offset = corner + c; i < lines; ++i, offset += line) {
          Vec upper[kTile], lower[kTile];
          inverse.line(i << Pool, upper);
          if constexpr (Pool) inverse.line(2 * i + 1, lower);
          DF_UNROLL for (int j = 0; j < kSide; ++j) {
            if (j && j >= columns) break;
            if constexpr (Pool) {
              output.write_pooled(offset + j * pixel, upper[2 * j], upper[2 * j + 1], lower[2 * j],
                                  lower[2 * j + 1], shift, gain);
            } else {
              output.write(offset + j * pixel, upper[j] * gain + shift, j);
            }
          }
        }
      }
      if (squares) squares[tile * slices_ + slice / kSlice] = output.take_squares();
    }
  }

  const Forward& op_;
  const Tiles grid_;
  const Index slices_;
  const Convolution convolution_;
};

// Finishes each row's goodness from its partial sums, and takes the loss.
void score_rows(const Forward& op, Index image, const float* squares, Index parts) {
  for (Index row = image * op.micro_batch.rows; row < (image + 1) * op.micro_batch.rows; ++row) {
    const double sum = std::accumulate(squares + row * parts, squares + (row + 1) * parts, 0.0);
    op.epilogue.goodness[row] =
        float(sum / double(op.geometry.out_pixels() * op.geometry.out_channels));
  }
  if (op.epilogue.loss) take_loss_over_rows(op, image);
  if (op.epilogue.selection) select_rows(op, image);
}

template <class Layer>
void run(const Forward& op, Call& call) {
  const MicroBatch& micro_batch = op.micro_batch;
  const Index channels = op.geometry.out_padded();
  const Layer layer(op, call);
  const Index parts = layer.parts_per_row();
  float* bias = call.scratch(channels);
  const Epilogue& epilogue = op.epilogue;
  const bool by_row = epilogue.goodness && !epilogue.anchors;
  float* squares = by_row ? call.scratch(micro_batch.images * micro_batch.rows * parts) : nullptr;
  const OutputMoments moments(op, call);
  const AnchorScores anchors(op, call);
  call.start();

  std::fill_n(bias, channels, 0.0f);
  if (epilogue.bias) std::copy_n(epilogue.bias.data, epilogue.bias.count, bias);
  layer.run(bias, squares);

  if (!epilogue.goodness && !epilogue.statistics) return;
  const Index step = epilogue.anchors ? AnchorScores::kImages : 1;
  call.parallel_for(ceil_div(micro_batch.images, step), [&](Index task, int thread) {
    const Range images{task * step, std::min((task + 1) * step, micro_batch.images)};
    for (Index image = images.begin; image < images.end; ++image) {
      if (epilogue.statistics) moments.measure(image);
      if (epilogue.anchors) anchors.sum_energy(image, thread);
      if (by_row) score_rows(op, image, squares, parts);
    }
    if (epilogue.anchors) anchors.score(images, thread);
  });
  call.parallel_for(epilogue.statistics ? micro_batch.groups() : 0,
                    [&](Index group, int) { moments.write(group); });

  const auto finite = [](float g) { return std::isfinite(g); };
  const float* goodness = epilogue.goodness.data;
  if (epilogue.loss && !epilogue.loss.fault[0] &&
      !std::all_of(goodness, goodness + epilogue.goodness.count, finite)) {
    epilogue.loss.fault[0] = std::int32_t(epilogue.loss.fault_code);
  }
}

void forward(const Forward& op, Call& call) {
  check(op);
  if (op.geometry.depthwise) return run<DepthwiseForward>(op, call);
  if constexpr (!kSmall) {
    if (op.geometry.is_usual())
      return op.geometry.planar ? run<FirstForward>(op, call) : run<HiddenForward>(op, call);
    if (goes_by_lines(op.geometry, op.micro_batch.images * op.micro_batch.rows))
      return run<LineForward>(op, call);
  }
  run<DirectForward>(op, call);
}

}  // namespace
}  // namespace df

df::Index df_forward(const df::Forward* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::forward);
}
