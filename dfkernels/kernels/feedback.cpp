// Sends an error to a lower layer, on live rows only: through the transposed convolution (DF-O),
// the same with the weights' signs, or a fixed random projection (DF-R).
//
// Reads    h, the pool's choice and any message received; the weights or the projection
// Writes   the message (images, live rows, H, W, C), and each group's sums for the gradient
//          through the statistics
// Never in memory: the error itself, or anything for a row that is not live
#include "machine/registers.h"
#include "stages/error.h"

namespace df {
namespace {

void check(const Feedback& op) {
  const LayerShape &shape = op.shape, &target = op.target;
  check(shape), check(target), check(op.chunk);
  require(target.index > 0, "the first layer's input takes no message");
  check(op.error, shape, op.chunk), check(op.input, target, op.chunk);
  require(op.error.terms() == 1, "a message carries the error of one loss");
  const Index channels = target.in_padded();
  check("message", op.message,
        {op.chunk.images, op.error.live_rows(op.chunk), target.pixels(), channels});
  check("sums", op.sums, {op.chunk.groups(), 2, channels});
  if (op.projection) {
    check("projection", op.projection, {shape.out_padded(), channels});
    require(0 <= op.pools && op.pools <= 16 && target.height >> op.pools == shape.out_height() &&
                target.width >> op.pools == shape.out_width(),
            "the pools do not lead from the target's size to the sender's");
  } else {
    require(std::memcmp(&shape, &target, sizeof shape) == 0, "DF-O goes down one layer");
    check("weight", op.weight, {shape.out_channels, shape.in_channels, 9});
  }
}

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

class TransposedConvolution {
 public:
  TransposedConvolution(const Feedback& op, Call& call)
      : op_(op),
        grid_(op.shape.height, op.shape.width),
        slots_(op.error.live_rows(op.chunk)),
        convolution_(call, {op.shape, op.weight.data, true, op.signs ? mean_size(op.weight) : 0},
                     grid_, op.chunk.images * slots_) {}

  void run(const JoinedError& error) const {
    const LayerShape& shape = op_.shape;
    convolution_.run([&](Index tile, float* spectrum) { transform_error(error, tile, spectrum); },
                     [&](Index tile, const float* spectrum, Range channels) {
                       write_message(tile, spectrum, channels);
                     },
                     [&](Range tiles, Range next) {
                       const auto [h, received] = error.under(grid_, next);
                       return Prefetches{lines_under(op_.message.data, grid_, tiles, kTile,
                                                     shape.height, shape.width * shape.in_padded()),
                                         h, received};
                     });
  }

 private:
  void transform_error(const JoinedError& error, Index tile, float* spectrum) const {
    const auto [place, y, x] = grid_[tile];
    const Index image = place / slots_, row = error.live_row(image, place % slots_);
    const Index channels = op_.shape.out_padded();
    alignas(64) float patch[kPoints * kSlice];
    for (Index slice = 0; slice < channels; slice += kSlice) {
      const Index width = std::min(kSlice, channels - slice);
      error.load(image, row, {y - 1, y + kPatch - 1}, {x - 1, x + kPatch - 1},
                 {slice, slice + width}, true, patch);
      for (Index c = 0; c < width; c += kLanes) {
        winograd::to_spectrum<winograd::Bt>(
            [&](int i, int j) DF_LAMBDA { return load(patch + (i * kPatch + j) * width + c); },
            spectrum + spectrum_offset(slice + c));
      }
    }
  }

  void write_message(Index tile, const float* spectrum, Range channels) const {
    const Tiles::Place place = grid_[tile];
    const LayerShape& shape = op_.shape;
    const Index pixel = shape.in_padded(), line = shape.width * pixel;
    const Index lines = shape.height - place.y, columns = shape.width - place.x;
    float* corner = &op_.message[(place.row * shape.height + place.y) * line + place.x * pixel];
    const float scale = float(op_.scale);
    for (Index c = channels.begin; c < channels.end; c += kLanes) {
      winograd::from_spectrum(spectrum + spectrum_offset(c - channels.begin),
                              [&](int i, int j, Vec v) DF_LAMBDA {
                                if (i < lines && j < columns)
                                  store(corner + i * line + j * pixel + c, scale * v);
                              });
    }
  }

  const Feedback& op_;
  const Tiles grid_;
  const Index slots_;
  const Convolution convolution_;
};

// Projects at the sender's resolution, and repeats each result over the pixels that it covers.
class RandomProjection {
 public:
  RandomProjection(const Feedback& op, Call& call)
      : op_(op),
        call_(call),
        errors_(call.scratch_per_thread(op.shape.out_width() * op.shape.out_padded())) {}

  void run(const JoinedError& error) const {
    const LayerShape &shape = op_.shape, &target = op_.target;
    const Index slots = op_.error.live_rows(op_.chunk), width = shape.out_width();
    const Index from = shape.out_padded(), to = target.in_padded();
    const Index row_size = target.pixels() * to;
    const bool covered = (shape.out_pixels() << 2 * op_.pools) == target.pixels();
    call_.parallel_for(op_.chunk.images * slots, [&](Index place, int thread) {
      const Index image = place / slots, row = error.live_row(image, place % slots);
      float* message = &op_.message[place * row_size];
      if (!covered) std::fill_n(message, row_size, 0.0f);  // lines that a pool dropped
      for (Index y = 0; y < shape.out_height(); ++y) {
        error.load(image, row, {y, y + 1}, {0, width}, {0, from}, false, errors_[thread]);
        for (Index c = 0; c < to; c += kPanel) {
          for (Index x = 0; x < width; x += kBlockLines) {
            with_block(width - x, to - c, [&](auto pixels, auto vecs) {
              project<pixels, vecs>(errors_[thread] + x * from, &op_.projection[c],
                                    message + ((y * target.width + x) << op_.pools) * to + c);
            });
          }
        }
      }
    });
  }

 private:
  template <int Pixels, int Vecs>
  void project(const float* errors, const float* matrix, float* message) const {
    const Index from = op_.shape.out_padded(), to = op_.target.in_padded();
    RegisterBlock<Pixels, Vecs> block(false, [&](int, int) { return message; });
    for (Index k = 0; k < from; ++k) {
      block.add_outer_product([&](int pixel) DF_LAMBDA { return errors + pixel * from + k; },
                              [&](int c) DF_LAMBDA { return matrix + k * to + c; });
    }
    block.each([&](Vec& value, int, int) DF_LAMBDA { value *= float(op_.scale); });
    const Index side = Index(1) << op_.pools;
    for (Index i = 0; i < side; ++i) {
      for (Index j = 0; j < side; ++j) {
        float* copy = message + (i * op_.target.width + j) * to;
        block.save([&](int pixel, int c) DF_LAMBDA { return copy + pixel * side * to + c; });
      }
    }
  }

  const Feedback& op_;
  const Call& call_;
  const PerThread<float> errors_;
};

// One image's sums of message and of message * normalised input: (2, channels).
void sum_image(const Feedback& op, const JoinedError& error, Index image, float* sums) {
  const Index pixels = op.target.pixels(), channels = op.target.in_padded();
  const Index slots = op.error.live_rows(op.chunk);
  const Statistics statistics(op.input.statistics.data, op.chunk.group_of(image), channels);
  std::fill_n(sums, 2 * channels, 0.0f);
  for (Index slot = 0; slot < slots; ++slot) {
    const Index row = image * op.chunk.rows + error.live_row(image, slot);
    const float* message = &op.message[(image * slots + slot) * pixels * channels];
    const float* x = &op.input.x[row * pixels * channels];
    // A few pixels at a time: memory is then read nearly in order, and the sums stay short.
    for (Index first = 0; first < pixels; first += kLine) {
      const Index end = std::min(first + kLine, pixels) * channels;
      for (Index c = 0; c < channels; c += kLine) {
        constexpr int kVecs = kLine / kLanes;
        Vec plain[kVecs] = {}, weighted[kVecs] = {};
        for (Index p = first * channels + c; p < end; p += channels) {
          DF_UNROLL for (int v = 0; v < kVecs; ++v) {
            const Vec value = load(message + p + v * kLanes);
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
  const Chunk& chunk = op.chunk;
  const Index size = 2 * op.target.in_padded();
  const JoinedError error(op.error, op.shape, chunk, call);
  const Path path(op, call);
  float* parts = call.scratch(chunk.images * size);
  call.start();

  error.start();
  path.run(error);
  call.parallel_for(chunk.images,
                    [&](Index image, int) { sum_image(op, error, image, parts + image * size); });
  std::fill_n(op.sums.data, op.sums.count, 0.0f);
  for (Index image = 0; image < chunk.images; ++image) {
    float* sums = &op.sums[chunk.group_of(image) * size];
    for (Index i = 0; i < size; ++i) sums[i] += parts[image * size + i];
  }
}

void feedback(const Feedback& op, Call& call) {
  check(op);
  op.projection ? run<RandomProjection>(op, call) : run<TransposedConvolution>(op, call);
}

}  // namespace
}  // namespace df

df::Index df_feedback(const df::Feedback* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::feedback);
}
