#include "direct/lines.h"

#include "direct/direct.h"
#include "fusion/destination.h"

namespace df {
namespace {

// This many tiles at a time keep a task's pixels and products in the L2 cache.
constexpr Index kLineTiles = 24, kUpdateTiles = 64;
constexpr Index kFinite = kLinePoints - 1, kAtOne = 1;  // the last point is infinity
constexpr double kPlaces[kFinite] = {0, 1, -1, 2, -2, 0.5, -0.5};

// Is one line of a transform: a weighted sum of a few pixels, without the terms that are zero.
struct Sum {
  Index count = 0, places[kLinePoints] = {};
  float factors[kLinePoints] = {};

  constexpr void add(Index place, double factor) {
    if (factor) places[count] = place, factors[count++] = float(factor);
  }

  DF_INLINE void write(const float* from, Index stride, Index channels, float* to) const {
    for_channels(channels, [&](Index c, auto vecs) DF_LAMBDA {
      constexpr int kVecs = decltype(vecs)::value;
      Vec sums[kVecs] = {};
      for (Index i = 0; i < count; ++i) {
        const float* pixel = from + places[i] * stride + c;
        DF_UNROLL for (int v = 0; v < kVecs; ++v) sums[v] += factors[i] * load(pixel + v * kLanes);
      }
      DF_UNROLL for (int v = 0; v < kVecs; ++v) store(to + c + v * kLanes, sums[v]);
    });
  }
};

// Holds the transforms for polynomials with a given number of coefficients.
struct Polynomials {
  Sum value_at[kLinePoints];     // takes the coefficients to the value at a point
  Sum coefficient[kLinePoints];  // is its transpose, which takes the points' products to a result

  explicit Polynomials(Index size) {
    for (Index point = 0; point < kFinite; ++point) {
      double power = 1;
      for (Index k = 0; k < size; ++k, power *= kPlaces[point])
        value_at[point].add(k, power), coefficient[k].add(point, power);
    }
    value_at[kFinite].add(size - 1, 1), coefficient[size - 1].add(kFinite, 1);
  }
};

// Transforms the input, by the coefficients of each point's Lagrange polynomial.
constexpr std::array<Sum, kLinePoints> kInput = [] {
  std::array<Sum, kLinePoints> sums{};
  for (Index point = 0; point < kLinePoints; ++point) {
    double product[kLinePoints] = {1}, value = 1;
    for (Index other = 0; other < kFinite; ++other) {
      if (other == point) continue;
      for (Index k = kLinePoints; k--;)
        product[k] = (k ? product[k - 1] : 0) - kPlaces[other] * product[k];
      if (point < kFinite) value *= kPlaces[point] - kPlaces[other];
    }
    for (Index k = 0; k < kLinePoints; ++k) sums[point].add(k, product[k] / value);
  }
  return sums;
}();

// Holds the pixels under some tiles. Those that neighbours on a line share are loaded once.
struct Stretch {
  const float* starts[kUpdateTiles];
  const Index channels;

  // Each tile reaches `overlap` pixels into the next.
  template <class Load>
  Stretch(LineTiles tiles, Range some, Index overlap, Index channels, float* to, const Load& load)
      : channels(channels) {
    for_lines(some, 1, tiles.per_line(), [&](Index line, Index, Range places, Index done) {
      const Range pixels{places.begin * tiles.size(), places.end * tiles.size() + overlap};
      load(line, pixels, to);
      for (Index i = 0; i < places.size(); ++i) starts[done + i] = to + i * tiles.size() * channels;
      to += pixels.size() * channels;
    });
  }

  void transform(const Sum& sum, Range some, float* to, Index to_stride) const {
    for (Index i = some.begin; i < some.end; ++i, to += to_stride)
      sum.write(starts[i], channels, channels, to);
  }
};

void load_input(const Geometry& geometry, const RowLoader& input, Index line, Range pixels,
                Range channels, float* to) {
  const Run run{pixels.begin - geometry.padding_width, pixels.size()};
  input.load_line(line % geometry.height, run, channels, to, channels.size());
}

// Loads pixels of grad_output, with zeros outside the part that is used.
void load_gradient(const Geometry& geometry, const GradOutputLoader& grad_output,
                   LiveRows::Live live, Index line, Range pixels, Range channels, float* to) {
  const Index first = std::clamp<Index>(0, pixels.begin, pixels.end), size = channels.size();
  const Range inside{first, std::clamp(geometry.used_width(), first, pixels.end)};
  const auto at = [&](Index x) { return to + (x - pixels.begin) * size; };
  std::fill(to, at(inside.begin), 0.0f), std::fill(at(inside.end), at(pixels.end), 0.0f);
  if (!inside.size()) return;
  grad_output.load_pixels(live.image, live.row, line % geometry.height, inside, channels,
                          at(inside.begin), size);
}

}  // namespace

LineConvolution::LineConvolution(Call& call, LineTiles tiles, Index depth, Index columns)
    : call_(call),
      tiles_(tiles),
      depth_(depth),
      columns_(columns),
      gemm_(call, depth, columns, kLinePoints),
      filter_(call.scratch(depth * tiles.taps * columns)),
      input_(call.scratch_per_thread(kLineTiles * kLinePoints * depth)),
      products_(call.scratch_per_thread(kLinePoints * (kLineTiles * columns + kLine))),
      results_(call.scratch_per_thread(tiles.size() * columns)) {}

template <class Weight>
void LineConvolution::pack(const Weight& weight) const {
  const Index taps = tiles_.taps;
  call_.parallel_for(depth_ / kLine, [&](Index task, int) {
    for (Index c = 0; c < columns_; ++c) {
      for (Index k = task * kLine; k < (task + 1) * kLine; ++k) {
        for (Index tap = 0; tap < taps; ++tap)
          filter_[(k * taps + tap) * columns_ + c] = weight(k, tap, c);
      }
    }
  });
  const Polynomials filter(taps);
  gemm_.pack([&](Index point, Range some, float* to, int) {
    for (Index k = 0; k < depth_; ++k, to += kPanel)
      filter.value_at[point].write(filter_ + k * taps * columns_ + some.begin, columns_,
                                   some.size(), to);
  });
}

template <class Load, class Write>
void LineConvolution::convolve(Index lines, const Load& load, const Write& write) const {
  const Index count = lines * tiles_.per_line(), size = tiles_.size();
  const Index apart =
      kLineTiles * columns_ + kLine;  // the odd line spreads points over the cache sets
  const Polynomials result(size);
  call_.parallel_for(ceil_div(count, kLineTiles), [&](Index task, int thread) {
    const Range some{task * kLineTiles, std::min((task + 1) * kLineTiles, count)};
    const Stretch input(tiles_, some, tiles_.taps - 1, depth_, input_[thread], load);
    float *products = products_[thread], *results = results_[thread];
    Prefetcher nothing;
    for (Index point = 0; point < kLinePoints; ++point) {
      gemm_.fill(some.size(), thread, [&](Range part, float* to, Index to_stride) {
        input.transform(kInput[point], part, to, to_stride);
      });
      gemm_.multiply(some.size(), point, {0, columns_}, products + point * apart, columns_, nothing,
                     thread);
    }
    for_lines(some, 1, tiles_.per_line(), [&](Index line, Index, Range places, Index) {
      for (Index x = places.begin * size; x < places.end * size; x += size, products += columns_) {
        for (Index i = 0; i < size; ++i)
          result.coefficient[i].write(products, apart, columns_, results + i * columns_);
        write(line, Range{x, std::min(x + size, tiles_.width)}, results);
      }
    });
  });
}

LineForward::LineForward(const Forward& op, Call& call)
    : LineConvolution(call, {op.geometry.taps(), op.geometry.used_width()}, op.geometry.in_padded(),
                      op.geometry.out_padded()),
      op_(op) {}

void LineForward::run(const float* bias, float* squares) const {
  const Geometry geometry = op_.geometry;
  const Index rows = op_.micro_batch.rows, channels = geometry.out_padded(), pool = geometry.pool;
  pack([&](Index in, Index tap, Index out) {
    const bool real = in < geometry.in_channels && out < geometry.out_channels;
    return real ? op_.weight[(out * geometry.in_channels + in) * geometry.taps() + tap] : 0;
  });
  convolve(
      op_.micro_batch.images * rows * geometry.height,
      [&](Index line, Range pixels, float* to) {
        const Index row = line / geometry.height;
        const RowLoader input(geometry, op_.micro_batch, op_.input, row / rows, row % rows);
        load_input(geometry, input, line, pixels, {0, geometry.in_padded()}, to);
      },
      [&](Index line, Range pixels, const float* z) {
        OutputWriter output(op_);
        for (Index x = pixels.begin >> pool; x < pixels.end >> pool; ++x, z += channels << pool) {
          const Index pixel = line * geometry.out_width() + x;
          output.write_pixel(pixel * channels, {0, channels}, z, pool * channels, 0, bias);
          if (squares) squares[pixel] = output.take_squares();
        }
      });
}

LineFeedback::LineFeedback(const Feedback& op, Call& call)
    : LineConvolution(call, {op.geometry.taps(), op.geometry.width}, op.geometry.out_padded(),
                      op.geometry.in_padded()),
      op_(op) {}

// The dgrad is the convolution of grad_output with the reversed filter.
void LineFeedback::run(const GradOutputLoader& grad_output) const {
  const Geometry geometry = op_.geometry;
  const Index slots = op_.grad_output.live_rows(op_.micro_batch), taps = geometry.taps();
  const Index padding = taps - 1 - geometry.padding_width, channels = geometry.in_padded();
  const float magnitude = op_.signs ? mean_size(op_.weight) : 0, scale = float(op_.scale);
  pack([&](Index out, Index tap, Index in) {
    if (in >= geometry.in_channels || out >= geometry.out_channels) return 0.0f;
    const float weight = op_.weight[(out * geometry.in_channels + in + 1) * taps - 1 - tap];
    return scale * as_sign(weight, magnitude);
  });
  convolve(
      op_.micro_batch.images * slots * geometry.height,
      [&](Index line, Range pixels, float* to) {
        const Index place = line / geometry.height, image = place / slots;
        load_gradient(geometry, grad_output, {image, grad_output.live_row(image, place % slots)},
                      line, {pixels.begin - padding, pixels.end - padding},
                      {0, geometry.out_padded()}, to);
      },
      [&](Index line, Range pixels, const float* grad) {
        float* to = &op_.grad_input[(line * geometry.width + pixels.begin) * channels];
        std::copy_n(grad, pixels.size() * channels, to);
      });
}

Index DirectUpdate::room_for_lines() const {
  return kLinePoints * (in_ * out_ + kUpdateTiles * (in_ + out_));
}

// The wgrad swaps the roles: a tile of grad_output is the filter, and the taps are the results.
void DirectUpdate::correlate_lines(const GradOutputLoader& grad_output, Range some, Index block,
                                   int thread, float* part) const {
  const Geometry& geometry = op_.geometry;
  const LineTiles tiles{geometry.taps(), geometry.used_width()};
  const Range in = in_channels(block), out = out_channels(block);
  const Index columns = out.size(), plane = in.size() * columns;
  const Index batches = ceil_div(some.size(), std::min(kUpdateTiles, correlation_.pixels()));
  float *sums = lines_[thread], *inputs = sums + kLinePoints * plane,
        *room = correlation_.room(thread);
  float* gradients = inputs + kLinePoints * kUpdateTiles * in.size();
  const Polynomials filter(tiles.size()), result(tiles.taps);
  std::fill_n(part, batches ? columns : part_size_, 0.0f);
  for (Index batch = 0; batch < batches; ++batch) {
    const Range own{some.begin + some.size() * batch / batches,
                    some.begin + some.size() * (batch + 1) / batches};
    const Stretch input(tiles, own, tiles.taps - 1, in.size(), inputs,
                        [&](Index line, Range pixels, float* to) {
                          const auto [image, row] = live_[line / geometry.height];
                          const RowLoader loader(geometry, op_.micro_batch, op_.input, image, row);
                          load_input(geometry, loader, line, pixels, in, to);
                        });
    const Stretch gradient(tiles, own, 0, columns, gradients,
                           [&](Index line, Range pixels, float* to) {
                             load_gradient(geometry, grad_output, live_[line / geometry.height],
                                           line, pixels, out, to);
                           });
    Prefetcher nothing;
    for (Index point = 0; point < kLinePoints; ++point) {
      gradient.transform(filter.value_at[point], {0, own.size()}, room, columns);
      if (point == kAtOne && in.begin == 0) add_pixels(room, own.size(), columns, part);
      correlation_.take_right(own.size(), columns, thread);
      input.transform(kInput[point], {0, own.size()}, room, correlation_.stride());
      correlation_.add(own.size(), in.size(), columns, batch > 0, sums + point * plane, nothing,
                       thread);
    }
  }
  for (Index tap = 0; batches && tap < tiles.taps; ++tap)
    result.coefficient[tap].write(sums, plane, plane, part + columns + tap * plane);
}

}  // namespace df
