// One layer's gradients over its live rows, then Adam in place.
//
// Reads    x, h, the pool's choice, the messages received
// Writes   the weight, the bias, any anchors, their optimiser state, and the running statistics
// Never in memory: the normalised input, the joined error, an im2col matrix
#include "first_layer/first_layer.h"
#include "machine/registers.h"
#include "stages/adam.h"
#include "stages/anchors.h"
#include "stages/error.h"

namespace df {
namespace {

void check(const Update& op) {
  const LayerShape& shape = op.shape;
  check(static_cast<const Parameters&>(op)), check(op.chunk);
  check(op.input, shape, op.chunk), check(op.error, shape, op.chunk);
  require(op.batch >= op.chunk.images, "the batch is smaller than its chunk");
  if (shape.labelled()) check("embedding", op.embedding.value, {op.input.classes, shape.pixels()});
  if (!shape.cells || !shape.scored) return;
  check(op.anchoring, shape, op.chunk, true);
  check("offsets", op.offsets.value, {op.anchoring.classes});
}

// sums[input channel][output channel] += the product of `Lines` channels of the inputs' spectra
// and a panel of the errors' spectra, at one point, over some tiles.
template <int Lines, int Vecs>
__attribute__((noinline)) void correlate_block(const float* inputs, const float* errors,
                                               Index stride, Index tiles, float* sums, Index width,
                                               bool resume) {
  const auto result = [&](int line, int c) DF_LAMBDA { return sums + line * width + c; };
  RegisterBlock<Lines, Vecs> block(resume, result);
  const float* next = sums + Lines * width;
  for (Index t = 0; t < tiles; ++t, inputs += stride, errors += stride, next += kLine) {
    __builtin_prefetch(next, 1, 3);
    block.add_outer_product([&](int line) DF_LAMBDA { return inputs + line; },
                            [&](int c) DF_LAMBDA { return errors + spectrum_offset(c); });
  }
  forget(sums);
  block.save(result);
}

// In a small map, a tap may meet the error only over padding. Its gradient is then exactly zero,
// but the transform leaves the other taps' rounding in it, which Adam would magnify into a whole
// step. The first line of taps and the first column round worst.
DF_INLINE void restore_zeros(const LayerShape& shape, Vec (&taps)[9]) {
  const auto size = [](Vec v) DF_LAMBDA { return v < 0 ? -v : v; };
  Vec largest{};
  for (const Vec& tap : taps) largest = size(tap) > largest ? size(tap) : largest;
  for (int tap = 0; tap < 9; ++tap) {
    const bool blind = (shape.height == 1 && tap / 3 != 1) || (shape.width == 1 && tap % 3 != 1);
    const float rounding = 0x1p-19f * (tap / 3 ? 1 : 2) * (tap % 3 ? 1 : 2);
    taps[tap] = blind ? Vec{} : size(taps[tap]) < rounding * largest ? Vec{} : taps[tap];
  }
}

// The weight gradient of every layer but the first, in Winograd's domain.
//
// A task takes a block of input and output channels over a share of the live tiles. The shares
// depend on the shapes alone, so every sum has the same order on any number of threads.
class HiddenUpdate {
 public:
  HiddenUpdate(const Update& op, Call& call)
      : op_(op), call_(call), grid_(op.shape.used_height(), op.shape.used_width()) {
    const Index in = op.shape.in_padded(), out = op.shape.out_padded();
    const Index most_rows = op.chunk.images * op.error.live_rows(op.chunk);
    in_block_ = std::min(in, kInBlock), out_block_ = std::min(out, kSlice);
    shares_ = std::min(ceil_div(kTasks, blocks()), ceil_div(most_rows * grid_.per_row(), kShare));
    if (shares_ > 1) shares_ = round_up(shares_, 2);
    while (shares_ * blocks() < call.threads() && in_block_ + out_block_ > 2 * kLine) {
      Index& wider = in_block_ >= out_block_ ? in_block_ : out_block_;
      wider = round_up(wider / 2, kLine);
    }
    part_size_ = (9 * in_block_ + 1) * out_block_;
    stride_ = spectrum_size(in_block_ + out_block_) | kLine;  // odd lines: tiles use all sets
    live_ = call.scratch<Live>(most_rows);
    spectra_ = call.scratch_per_thread(kBatch * stride_);
    sums_ = call.scratch_per_thread(kPoints * (in_block_ * out_block_ + kLine) +
                                    (kBatch + kBlockLines * 4) * kLine);
    parts_ = call.scratch((shares_ > 1 ? shares_ * blocks() : call.threads()) * part_size_);
  }

  void run(const JoinedError& error) const {
    Index rows = 0;
    for (Index image = 0; image < op_.chunk.images; ++image) {
      for (Index slot = 0; slot < op_.error.live_rows(op_.chunk); ++slot) {
        if (const Index row = error.live_row(image, slot); row >= 0) live_[rows++] = {image, row};
      }
    }
    const Index tiles = rows * grid_.per_row();
    call_.parallel_for(shares_ * blocks(), [&](Index task, int thread) {
      const Index share = task / blocks(), block = task % blocks();
      float* part = parts_ + (shares_ > 1 ? block * shares_ + share : thread) * part_size_;
      correlate(error, {tiles * share / shares_, tiles * (share + 1) / shares_}, block, thread,
                part);
      if (shares_ == 1) finish(block, {0, in_block_}, part);
    });
    if (shares_ == 1) return;
    const Index lines = in_block_ / kLine;
    call_.parallel_for(blocks() * lines, [&](Index task, int) {
      const Index block = task / lines, first = task % lines * kLine;
      finish(block, {first, first + kLine}, parts_ + block * shares_ * part_size_);
    });
  }

 private:
  // Enough tasks to balance threads, each long enough to pay for its transform back to 3x3.
  static constexpr Index kTasks = 8, kShare = 96;
  // The sums of 64 by 64 channels and the spectra of 24 tiles just fit a 1 MB L2 cache.
  static constexpr Index kBatch = 24, kInBlock = 64;

  struct Live {
    Index image, row;
  };

  Index out_blocks() const { return ceil_div(op_.shape.out_padded(), out_block_); }
  Index blocks() const { return ceil_div(op_.shape.in_padded(), in_block_) * out_blocks(); }

  Range in_channels(Index block) const {
    const Index first = block / out_blocks() * in_block_;
    return {first, std::min(first + in_block_, op_.shape.in_padded())};
  }

  Range out_channels(Index block) const {
    const Index first = block % out_blocks() * out_block_;
    return {first, std::min(first + out_block_, op_.shape.out_padded())};
  }

  // Leaves in `part` the block's gradient [input channel][tap][output channel], then the bias's.
  void correlate(const JoinedError& error, Range tiles, Index block, int thread,
                 float* part) const {
    const Range in = in_channels(block), out = out_channels(block);
    const Index width = out.size(), point_size = in.size() * width + kLine;
    float *inputs = spectra_[thread], *errors = inputs + spectrum_size(in_block_);
    float *sums = sums_[thread], *bias = part + 9 * in_block_ * out_block_;
    std::fill_n(bias, width, 0.0f);

    const Index batches = std::max<Index>(ceil_div(tiles.size(), kBatch), 1);
    for (Index batch = 0; batch < batches; ++batch) {
      const Index first = tiles.begin + tiles.size() * batch / batches;
      const Index count = tiles.begin + tiles.size() * (batch + 1) / batches - first;
      const TileOrder order(grid_, {first, first + count});
      for (Index tile = first; tile < first + count; ++tile) {
        const Index place = order.place(tile) * stride_;
        transform_tile(error, tile, in, out, inputs + place, errors + place, bias);
      }
      for (Index point = 0; point < kPoints; ++point) {
        const Range needed = order.places_needing(point);
        const Index start = needed.begin * stride_ + point * kLine;
        for (Index c = 0; c < width; c += kPanel) {
          for (Index k = 0; k < in.size();) {
            const Index lines = k % kLine ? 5 : 6;  // 6 + 5 + 5 channels to a line
            with_block(lines, width - c, [&](auto constant_lines, auto vecs) DF_LAMBDA {
              correlate_block<std::max<int>(constant_lines, 5), vecs>(
                  inputs + start + spectrum_offset(k), errors + start + spectrum_offset(c), stride_,
                  needed.size(), sums + point * point_size + k * width + c, width, batch > 0);
            });
            k += lines;
          }
        }
      }
    }
    for (Index k = 0; k < in.size(); ++k) {
      for (Index c = 0; c < width; c += kLanes) {
        const float* sum = sums + k * width + c;
        float* taps = part + 9 * k * width + c;
        winograd::transform<winograd::Gt>(
            [&](int y, int x) DF_LAMBDA { return load(sum + (y * kPatch + x) * point_size); },
            [&](int y, int x, Vec v) DF_LAMBDA { store(taps + (3 * y + x) * width, v); });
      }
    }
  }

  void transform_tile(const JoinedError& error, Index tile, Range in, Range out, float* input,
                      float* spectrum, float* bias) const {
    const auto [place, y, x] = grid_[tile];
    const auto [image, row] = live_[place];
    const LayerShape& shape = op_.shape;
    const Index channels = shape.in_padded(), width = out.size();
    const Statistics statistics(op_.input.statistics.data, op_.chunk.group_of(image), channels);
    const float* source = &op_.input.x[(image * op_.chunk.rows + row) * shape.pixels() * channels];
    transform_input(shape, source, statistics, y, x, in, input);

    alignas(64) float window[kTile * kTile * kSlice];
    error.load(image, row, {y, y + kTile}, {x, x + kTile}, out, true, window);
    for (Index c = 0; c < width; c += kLanes) {
      Vec column[kTile] = {};
      winograd::to_spectrum<winograd::A>(
          [&](int i, int j) DF_LAMBDA {
            const Vec value = load(window + (i * kTile + j) * width + c);
            column[j] += value;
            return value;
          },
          spectrum + spectrum_offset(c));
      store(bias + c, load(bias + c) + ((column[0] + column[1]) + (column[2] + column[3])));
    }
  }

  // Adds up the shares of some of a block's input channels, and hands them to Adam.
  void finish(Index block, Range some, float* parts) const {
    const Range in = in_channels(block), out = out_channels(block);
    const Index last = std::min({some.end, in.size(), op_.shape.in_channels - in.begin});
    const Adam adam(op_);
    const auto total = [&](Index offset) DF_LAMBDA {
      Vec sum = load(parts + offset);
      for (Index share = 1; share < shares_; ++share)
        sum += load(parts + share * part_size_ + offset);
      return sum;
    };
    for (Index k = some.begin; k < last; ++k) {
      for (Index c = 0; c < out.size(); c += kLanes) {
        Vec taps[9];
        for (Index tap = 0; tap < 9; ++tap) taps[tap] = total((9 * k + tap) * out.size() + c);
        restore_zeros(op_.shape, taps);
        for (Index tap = 0; tap < 9; ++tap)
          store(parts + (9 * k + tap) * out.size() + c, taps[tap]);
      }
      if ((k + 1) % Adam::kBlockIn && k + 1 < last) continue;
      const Index first = k / Adam::kBlockIn * Adam::kBlockIn;
      adam.take_weights(op_, parts + 9 * first * out.size(), {in.begin + first, in.begin + k + 1},
                        out);
    }
    if (in.begin + some.begin > 0) return;
    for (Index c = 0; c < out.size(); c += kLanes) {
      take_bias(op_, adam, total(9 * in_block_ * out_block_ + c), out.begin + c);
    }
  }

  const Update& op_;
  const Call& call_;
  const Tiles grid_;
  Index in_block_, out_block_, shares_, part_size_, stride_;
  Live* live_;
  PerThread<float> spectra_, sums_;
  float* parts_;
};

// The batch's mean and unbiased variance are those of its groups, weighted by their images.
void update_running_statistics(const Update& op) {
  const Chunk& chunk = op.chunk;
  const Index channels = op.shape.in_channels;
  float* moments[] = {op.moments.data, op.moments.data + channels};
  if (!op.accumulate) std::fill_n(op.moments.data, 2 * channels, 0.0f);
  for (Index group = 0; group < chunk.groups(); ++group) {
    const Statistics statistics(op.input.statistics.data, group, op.shape.in_padded());
    const float n = float(chunk.images_in(group) * chunk.statistics_rows * op.shape.pixels());
    const float share = float(chunk.images_in(group)) / float(op.batch);
    for (Index c = 0; c < channels; ++c) {
      moments[0][c] += share * statistics.mean[c];
      moments[1][c] += share * n / std::max(n - 1, 1.0f) * statistics.variance[c];
    }
  }
  if (op.apply) move_running_statistics(op);
}

template <class Layer>
void run(const Update& op, Call& call) {
  const JoinedError error(op.error, op.shape, op.chunk, call);
  const Layer layer(op, call);
  call.start();

  error.start();
  layer.run(error);
  if (op.shape.cells && op.shape.scored) update_anchors(op, call);
  update_running_statistics(op);
}

void update(const Update& op, Call& call) {
  check(op);
  if (op.clock.fault[0]) return;
  op.shape.index ? run<HiddenUpdate>(op, call) : run<FirstUpdate>(op, call);
}

}  // namespace
}  // namespace df

df::Index df_update(const df::Update* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::update);
}
