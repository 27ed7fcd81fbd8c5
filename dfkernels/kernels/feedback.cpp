// Computes the gradient at a lower layer's normalised output, on live rows only. It is the dgrad
// (DF-O), the same with the weights' signs, or a fixed random projection (DF-R).
//
// Reads    h, the pool indices and any grad_inputs from above; the weights or the projection
// Writes   grad_input (images, live rows, H, W, C), and each group's sums for batch norm's backward
// Never in memory: grad_output, or anything for a row that is not live
#include "direct/direct.h"
#include "fusion/grad_output.h"
#include "fusion/spectra.h"
#include "machine/registers.h"

namespace df {
namespace {

void check(const Feedback& op) {
  const Geometry &geometry = op.geometry, &target = op.target;
  check(geometry), check(target), check(op.micro_batch, false);
  require(!target.planar, "a planar input takes no gradient");
  check(op.grad_output, geometry, op.micro_batch), check(op.input, target, op.micro_batch);
  require(op.grad_output.terms() == 1 || op.grad_output.dense,
          "feedback carries the gradient of one loss");
  const Index channels = target.in_padded();
  check(
      "grad_input", op.grad_input,
      {op.micro_batch.images, op.grad_output.live_rows(op.micro_batch), target.pixels(), channels});
  if (op.sums) {
    check("sums", op.sums, {op.micro_batch.groups(), 2, channels});
    require(bool(op.input.statistics), "only a normalised input has sums");
  }
  if (op.projection) {
    check("projection", op.projection, {geometry.out_padded(), channels});
    const auto leads = [](Index span, Index side, Index upper) {
      return span >= 1 && span <= kMostRows && (upper - 1) * span < side;
    };
    require(leads(op.span_down, target.height, geometry.out_height()) &&
                leads(op.span_across, target.width, geometry.out_width()),
            "the spans do not lead from the upper layer's size to the target's");
  } else {
    require(same(geometry, target), "a dgrad's target is its own input");
    check("weight", op.weight, {geometry.weights()});
  }
}

class TransposedConvolution {
 public:
  TransposedConvolution(const Feedback& op, Call& call)
      : op_(op),
        grid_(op.geometry.height, op.geometry.width),
        slots_(op.grad_output.live_rows(op.micro_batch)),
        convolution_(call,
                     {op.geometry, op.weight.data, true, call.product(),
                      op.signs ? mean_size(op.weight) : 0},
                     grid_, op.micro_batch.images * slots_) {}

  void run(const GradOutputLoader& grad_output) const {
    const Geometry& geometry = op_.geometry;
    convolution_.run(
        [&](Index tile, float* spectrum) {
          const auto [place, y, x] = grid_[tile];
          const Index image = place / slots_, row = grad_output.live_row(image, place % slots_);
          transform_patch(geometry, grad_output.terms_of(image, row), y, x,
                          {0, geometry.out_padded()}, spectrum);
        },
        [&](Index tile, const float* spectrum, Range channels) {
          write_grad_input(tile, spectrum, channels);
        },
        [&](Range tiles, Range next) {
          const auto [h, received] = grad_output.under(grid_, next);
          return Prefetches{lines_under(op_.grad_input.data, grid_, tiles, kTile, geometry.height,
                                        geometry.width * geometry.in_padded()),
                            h, received};
        });
  }

 private:
  __attribute__((noinline)) void write_grad_input(Index tile, const float* spectrum,
                                                  Range channels) const {
    const Tiles::Place place = grid_[tile];
    const Geometry& geometry = op_.geometry;
    const Index pixel = geometry.in_padded(), line = geometry.width * pixel;
    const Index lines = std::min<Index>(kTile, geometry.height - place.y),
                columns = geometry.width - place.x;
    float* corner =
        &op_.grad_input[(place.row * geometry.height + place.y) * line + place.x * pixel];
    for (Index c = channels.begin; c < channels.end; c += kLanes) {
      const Vec scale = float(op_.scale) * convolution_.gain(c);
      const winograd::Inverse inverse(spectrum + spectrum_offset(c - channels.begin));
#pragma GCC unroll 1
      for (Index i = 0; i < lines; ++i) {
        Vec pixels[kTile];
        inverse.line(i, pixels);
        DF_UNROLL for (int j = 0; j < kTile; ++j) {
          if (!j || j < columns) store(corner + i * line + j * pixel + c, scale * pixels[j]);
        }
      }
    }
  }

  const Feedback& op_;
  const Tiles grid_;
  const Index slots_;
  const Convolution convolution_;
};

// Projects at the upper layer's resolution, and repeats each result over the pixels it covers.
class RandomProjection {
 public:
  RandomProjection(const Feedback& op, Call& call)
      : op_(op),
        call_(call),
        errors_(call.scratch_per_thread(op.geometry.out_width() * op.geometry.out_padded())) {}

  void run(const GradOutputLoader& grad_output) const {
    const Geometry &geometry = op_.geometry, &target = op_.target;
    const Index slots = op_.grad_output.live_rows(op_.micro_batch), width = geometry.out_width();
    const Index from = geometry.out_padded(), to = target.in_padded();
    const Index row_size = target.pixels() * to;
    const bool covered = geometry.out_height() * op_.span_down >= target.height &&
                         width * op_.span_across >= target.width;
    call_.parallel_for(op_.micro_batch.images * slots, [&](Index place, int thread) {
      const Index image = place / slots, row = grad_output.live_row(image, place % slots);
      float* grad_input = &op_.grad_input[place * row_size];
      if (!covered) std::fill_n(grad_input, row_size, 0.0f);  // lines that a pool dropped
      for (Index y = 0; y < geometry.out_height(); ++y) {
        grad_output.load(image, row, {y, y + 1}, {0, width}, {0, from}, false, errors_[thread]);
        for (Index c = 0; c < to; c += kPanel) {
          for (Index x = 0; x < width; x += kBlockLines) {
            with_block(width - x, to - c, [&](auto pixels, auto vecs) {
              project<pixels, vecs>(errors_[thread] + x * from, &op_.projection[c], y, x,
                                    grad_input + c);
            });
          }
        }
      }
    });
  }

 private:
  template <int Pixels, int Vecs>
  void project(const float* grad_outputs, const float* matrix, Index y, Index x,
               float* grad_input) const {
    const Index from = op_.geometry.out_padded(), to = op_.target.in_padded();
    RegisterBlock<Pixels, Vecs> block(false, [&](int, int) { return grad_input; });
    for (Index k = 0; k < from; ++k) {
      block.add_outer_product([&](int pixel) DF_LAMBDA { return grad_outputs + pixel * from + k; },
                              [&](int c) DF_LAMBDA { return matrix + k * to + c; });
    }
    block.each([&](Vec& value, int, int) DF_LAMBDA { value *= float(op_.scale); });
    const Index width = op_.target.width, down = op_.span_down, across = op_.span_across;
    for (Index line = y * down; line < std::min((y + 1) * down, op_.target.height); ++line) {
      block.each([&](Vec& value, int pixel, int c) DF_LAMBDA {
        const Index first = (x + pixel) * across;
        for (Index column = first; column < std::min(first + across, width); ++column) {
          store(grad_input + (line * width + column) * to + c, value);
        }
      });
    }
  }

  const Feedback& op_;
  const Call& call_;
  const PerThread<float> errors_;
};

// Writes one image's sums of grad_input and of grad_input * normalised input, as (2, channels).
void sum_image(const Feedback& op, const GradOutputLoader& grad_output, Index image, float* sums) {
  const Index pixels = op.target.pixels(), channels = op.target.in_padded();
  const Index slots = op.grad_output.live_rows(op.micro_batch);
  const Statistics statistics(op.input.statistics.data, op.micro_batch.group_of(image), channels);
  std::fill_n(sums, 2 * channels, 0.0f);
  for (Index slot = 0; slot < slots; ++slot) {
    const Index row = op.input.place_of(op.micro_batch, image, grad_output.live_row(image, slot));
    const float* grad_input = &op.grad_input[(image * slots + slot) * pixels * channels];
    const float* x = &op.input.x[row * pixels * channels];
    // With a few pixels at a time, memory is read nearly in order and the sums stay short.
    for (Index first = 0; first < pixels; first += kLine) {
      const Index end = std::min(first + kLine, pixels) * channels;
      for (Index c = 0; c < channels; c += kLine) {
        constexpr int kVecs = kLine / kLanes;
        Vec plain[kVecs] = {}, weighted[kVecs] = {};
        for (Index p = first * channels + c; p < end; p += channels) {
          DF_UNROLL for (int v = 0; v < kVecs; ++v) {
            const Vec value = load(grad_input + p + v * kLanes);
            plain[v] += value;
            weighted[v] += value * statistics.normalise(load(x + p + v * kLanes), c + v * kLanes);
          }
        }
        DF_UNROLL for (int v = 0; v < kVecs; ++v) {
          float* sum = sums + c + v * kLanes;
          store(sum, load(sum) + plain[v]),
              store(sum + channels, load(sum + channels) + weighted[v]);
        }
      }
    }
  }
}

template <class Path>
void run(const Feedback& op, Call& call) {
  const MicroBatch& micro_batch = op.micro_batch;
  const Index size = 2 * op.target.in_padded();
  const GradOutputLoader grad_output(op.grad_output, op.geometry, micro_batch, call);
  const Path path(op, call);
  float* parts = call.scratch(micro_batch.images * size);
  call.start();

  grad_output.start();
  path.run(grad_output);
  if (!op.sums) return;
  call.parallel_for(micro_batch.images, [&](Index image, int) {
    sum_image(op, grad_output, image, parts + image * size);
  });
  std::fill_n(op.sums.data, op.sums.count, 0.0f);
  for (Index image = 0; image < micro_batch.images; ++image) {
    float* sums = &op.sums[micro_batch.group_of(image) * size];
    for (Index i = 0; i < size; ++i) sums[i] += parts[image * size + i];
  }
}

void feedback(const Feedback& op, Call& call) {
  check(op);
  if (op.projection) return run<RandomProjection>(op, call);
  if (op.geometry.depthwise) return run<DepthwiseFeedback>(op, call);
  if constexpr (!kSmall) {
    if (op.geometry.is_usual()) return run<TransposedConvolution>(op, call);
    const Index rows = op.micro_batch.images * op.grad_output.live_rows(op.micro_batch);
    if (goes_by_lines(op.geometry, rows)) return run<LineFeedback>(op, call);
  }
  run<DirectFeedback>(op, call);
}

}  // namespace
}  // namespace df

df::Index df_feedback(const df::Feedback* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::feedback);
}
