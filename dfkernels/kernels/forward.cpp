// One layer's forward pass in one call.
//
// Reads    x (images, rows, H, W, C_in), each group's statistics, the weights, any anchors
// Writes   h, the pool's choice, goodness, the next layer's statistics, and each image's loss,
//          hardest negative or energy, and pull
// Never in memory: the normalised input, the pre-activation, an im2col matrix
#include <numeric>

#include "call/checks.h"
#include "first_layer/first_layer.h"
#include "stages/activation.h"
#include "stages/anchors.h"
#include "stages/loss.h"
#include "stages/moments.h"
#include "stages/normalise.h"

namespace df {
namespace {

void check(const Forward& op) {
  const LayerShape& shape = op.shape;
  const Chunk& chunk = op.chunk;
  check(shape), check(chunk), check(op.input, shape, chunk);
  check("weight", op.weight, {shape.out_channels, shape.in_channels, 9});
  const Index pixels = shape.out_pixels(), channels = shape.out_padded();
  check("bias", op.bias, {shape.out_channels});
  check("h", op.h, {chunk.images, chunk.rows, pixels, channels});
  if (op.choice) check("choice", op.choice, {chunk.images, chunk.rows, pixels, channels});
  if (op.statistics) check("statistics", op.statistics, {chunk.groups(), 3, channels});
  if (!shape.scored) return;
  if (shape.cells) check(op.anchoring, shape, chunk, bool(op.loss));
  check("goodness", op.goodness, {chunk.images, shape.cells ? op.anchoring.classes : chunk.rows});
  if (!op.loss) return;
  check("loss", op.loss, {chunk.images});
  check("fault", op.fault, {1});
  if (shape.cells) return check("pull", op.pull, {chunk.images, shape.grid(), channels});
  require(chunk.rows > 1, "a loss needs a negative row");
  check("hardest", op.hardest, {chunk.images});
  check("pull", op.pull, {chunk.images, 2});
}

// The convolution of a layer whose input is channels-last.
class HiddenForward {
 public:
  HiddenForward(const Forward& op, Call& call)
      : op_(op),
        grid_(op.shape.used_height(), op.shape.used_width()),
        slices_(ceil_div(op.shape.out_padded(), kSlice)),
        convolution_(call, {op.shape, op.weight.data, false}, grid_,
                     op.chunk.images * op.chunk.rows) {}

  Index parts_per_row() const { return grid_.per_row() * slices_; }

  void run(const float* bias, float* squares) const {
    const LayerShape& shape = op_.shape;
    const Index in = shape.in_padded(), rows_per_group = op_.chunk.rows * op_.chunk.group_size;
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
    Activation activation(op_.h.data, op_.choice ? op_.choice.data : nullptr);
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
              activation.write_pooled(offset, upper[0], upper[1], lower[0], lower[1], shift);
            } else {
              activation.write(offset, z[i][j] + shift);
            }
          }
        }
      }
      if (squares) squares[tile * slices_ + slice / kSlice] = activation.take_squares();
    }
  }

  const Forward& op_;
  const Tiles grid_;
  const Index slices_;
  const Convolution convolution_;
};

// The embedded form's goodness, from the parts of each row's sum of squares, and its loss.
void score_rows(const Forward& op, Index image, const float* squares, Index parts) {
  for (Index row = image * op.chunk.rows; row < (image + 1) * op.chunk.rows; ++row) {
    const double sum = std::accumulate(squares + row * parts, squares + (row + 1) * parts, 0.0);
    op.goodness[row] = float(sum / double(op.shape.out_pixels() * op.shape.out_channels));
  }
  if (op.loss) take_embedded_loss(op, image);
}

template <class Layer>
void run(const Forward& op, Call& call) {
  const Chunk& chunk = op.chunk;
  const Index channels = op.shape.out_padded();
  const Layer layer(op, call);
  const Index parts = layer.parts_per_row();
  float* bias = call.scratch(channels);
  const bool anchored = op.shape.scored && op.shape.cells, embedded = op.shape.scored && !anchored;
  float* squares = embedded ? call.scratch(chunk.images * chunk.rows * parts) : nullptr;
  const OutputMoments moments(op, call);
  const AnchorScores anchors(op, call);
  call.start();

  std::fill(std::copy_n(op.bias.data, op.bias.count, bias), bias + channels, 0.0f);
  layer.run(bias, squares);

  const Index step = anchored ? AnchorScores::kImages : 1;
  call.parallel_for(op.shape.scored || op.statistics ? ceil_div(chunk.images, step) : 0,
                    [&](Index task, int thread) {
                      const Range images{task * step, std::min((task + 1) * step, chunk.images)};
                      for (Index image = images.begin; image < images.end; ++image) {
                        if (op.statistics) moments.measure(image);
                        if (anchored) anchors.sum_energy(image, thread);
                        if (embedded) score_rows(op, image, squares, parts);
                      }
                      if (anchored) anchors.score(images, thread);
                    });
  call.parallel_for(op.statistics ? chunk.groups() : 0,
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
