// Computes one layer's forward pass in one call.
//
// Reads    x (images, rows, H, W, C_in), each group's statistics, the weights, any anchors
// Writes   h, the pool indices, goodness, the next layer's statistics, and each image's loss,
//          hardest negative or energy, and grad_energy
// Never in memory: the normalised input, the pre-activation, an im2col matrix
#include <numeric>

#include "call/checks.h"
#include "first_layer/first_layer.h"
#include "fusion/activation.h"
#include "fusion/anchors.h"
#include "fusion/loss.h"
#include "fusion/moments.h"
#include "fusion/normalise.h"

namespace df {
namespace {

void check(const Forward& op) {
  const LayerShape& shape = op.shape;
  const MicroBatch& micro_batch = op.micro_batch;
  check(shape), check(micro_batch), check(op.input, shape, micro_batch);
  check("weight", op.weight, {shape.out_channels, shape.in_channels, 9});
  const Index pixels = shape.out_pixels(), channels = shape.out_padded();
  check("bias", op.bias, {shape.out_channels});
  check("h", op.h, {micro_batch.images, micro_batch.rows, pixels, channels});
  if (op.pool_indices)
    check("pool_indices", op.pool_indices,
          {micro_batch.images, micro_batch.rows, pixels, channels});
  if (op.statistics) check("statistics", op.statistics, {micro_batch.groups(), 3, channels});
  if (!shape.scored) return;
  if (shape.cells) check(op.anchoring, shape, micro_batch, bool(op.loss));
  check("goodness", op.goodness,
        {micro_batch.images, shape.cells ? op.anchoring.classes : micro_batch.rows});
  if (!op.loss) return;
  check("loss", op.loss, {micro_batch.images});
  check("fault", op.fault, {1});
  if (shape.cells)
    return check("grad_energy", op.grad_energy, {micro_batch.images, shape.grid(), channels});
  require(micro_batch.rows > 1, "a loss needs a negative row");
  check("hardest", op.hardest, {micro_batch.images});
  check("grad_energy", op.grad_energy, {micro_batch.images, 2});
}

// Computes the convolution of a layer whose input is channels-last.
class HiddenForward {
 public:
  HiddenForward(const Forward& op, Call& call)
      : op_(op),
        grid_(op.shape.used_height(), op.shape.used_width()),
        slices_(ceil_div(op.shape.out_padded(), kSlice)),
        convolution_(call, {op.shape, op.weight.data, false, bool(op.int16)}, grid_,
                     op.micro_batch.images * op.micro_batch.rows) {}

  Index parts_per_row() const { return grid_.per_row() * slices_; }

  void run(const float* bias, float* squares) const {
    const LayerShape& shape = op_.shape;
    const Index in = shape.in_padded(),
                rows_per_group = op_.micro_batch.rows * op_.micro_batch.group_size;
    convolution_.run(
        [&](Index tile, float* spectrum) {
          const auto [row, y, x] = grid_[tile];
          const Statistics statistics(op_.input.statistics.data, row / rows_per_group, in);
          const float* source = &op_.input.x[row * shape.pixels() * in];
          transform_input(shape, source, statistics, y, x, {0, in}, spectrum);
        },
        [&](Index tile, const float* spectrum, Range channels) {
          shape.pool ? activate<true>(tile, spectrum, channels, bias, squares)
                     : activate<false>(tile, spectrum, channels, bias, squares);
        },
        [&](Range tiles, Range next) {
          return Prefetches{
              lines_under(op_.input.x.data, grid_, next, kTile, shape.height, shape.width * in),
              lines_under(op_.h.data, grid_, tiles, kTile >> shape.pool, shape.out_height(),
                          shape.out_width() * shape.out_padded())};
        });
  }

 private:
  template <bool Pool>
  void activate(Index tile, const float* spectrum, Range channels, const float* bias,
                float* squares) const {
    constexpr int kSide = kTile >> Pool;
    const LayerShape& shape = op_.shape;
    const auto [row, y, x] = grid_[tile];
    const Index pixel = shape.out_padded(), line = shape.out_width() * pixel;
    const Index corner = (row * shape.out_height() + (y >> Pool)) * line + (x >> Pool) * pixel;
    const Index lines = shape.out_height() - (y >> Pool), columns = shape.out_width() - (x >> Pool);
    Epilogue epilogue(op_);
    for (Index slice = channels.begin; slice < channels.end; slice += kSlice) {
      for (Index c = slice; c < std::min(slice + kSlice, channels.end); c += kLanes) {
        Vec z[kTile][kTile];
        winograd::from_spectrum(spectrum + spectrum_offset(c - channels.begin),
                                [&](int i, int j, Vec v) DF_LAMBDA { z[i][j] = v; });
        const Vec shift = load(bias + c);
        DF_UNROLL for (int i = 0; i < kSide; ++i) {
          DF_UNROLL for (int j = 0; j < kSide; ++j) {
            if (i >= lines || j >= columns) continue;
            const Index offset = corner + i * line + j * pixel + c;
            if constexpr (Pool) {
              const Vec *upper = &z[2 * i][2 * j], *lower = &z[2 * i + 1][2 * j];
              epilogue.write_pooled(offset, upper[0], upper[1], lower[0], lower[1], shift);
            } else {
              epilogue.write(offset, z[i][j] + shift);
            }
          }
        }
      }
      if (squares) squares[tile * slices_ + slice / kSlice] = epilogue.take_squares();
    }
  }

  const Forward& op_;
  const Tiles grid_;
  const Index slices_;
  const Convolution convolution_;
};

// Finishes the embedded form's goodness from each row's partial sums, and takes the loss.
void score_rows(const Forward& op, Index image, const float* squares, Index parts) {
  for (Index row = image * op.micro_batch.rows; row < (image + 1) * op.micro_batch.rows; ++row) {
    const double sum = std::accumulate(squares + row * parts, squares + (row + 1) * parts, 0.0);
    op.goodness[row] = float(sum / double(op.shape.out_pixels() * op.shape.out_channels));
  }
  if (op.loss) take_embedded_loss(op, image);
}

template <class Layer>
void run(const Forward& op, Call& call) {
  const MicroBatch& micro_batch = op.micro_batch;
  const Index channels = op.shape.out_padded();
  const Layer layer(op, call);
  const Index parts = layer.parts_per_row();
  float* bias = call.scratch(channels);
  const bool anchored = op.shape.scored && op.shape.cells, embedded = op.shape.scored && !anchored;
  float* squares = embedded ? call.scratch(micro_batch.images * micro_batch.rows * parts) : nullptr;
  const OutputMoments moments(op, call);
  const AnchorScores anchors(op, call);
  call.start();

  std::fill(std::copy_n(op.bias.data, op.bias.count, bias), bias + channels, 0.0f);
  layer.run(bias, squares);

  const Index step = anchored ? AnchorScores::kImages : 1;
  call.parallel_for(op.shape.scored || op.statistics ? ceil_div(micro_batch.images, step) : 0,
                    [&](Index task, int thread) {
                      const Range images{task * step,
                                         std::min((task + 1) * step, micro_batch.images)};
                      for (Index image = images.begin; image < images.end; ++image) {
                        if (op.statistics) moments.measure(image);
                        if (anchored) anchors.sum_energy(image, thread);
                        if (embedded) score_rows(op, image, squares, parts);
                      }
                      if (anchored) anchors.score(images, thread);
                    });
  call.parallel_for(op.statistics ? micro_batch.groups() : 0,
                    [&](Index group, int) { moments.write(group); });

  const auto finite = [](float g) { return std::isfinite(g); };
  if (op.shape.scored && op.loss && !op.fault[0] &&
      !std::all_of(op.goodness.data, op.goodness.data + op.goodness.count, finite)) {
    op.fault[0] = std::int32_t(op.fault_code);
  }
}

void forward(const Forward& op, Call& call) {
  check(op);
  op.shape.planar() ? run<FirstForward>(op, call) : run<HiddenForward>(op, call);
}

}  // namespace
}  // namespace df

df::Index df_forward(const df::Forward* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::forward);
}
