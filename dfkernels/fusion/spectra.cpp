#include "fusion/spectra.h"

namespace df {
namespace {

// Holds a vector of channels between the pass down the columns and the pass along the lines.
template <class Matrix>
class Columns {
 public:
  // Only the columns `inside` will be put. The rest stay zero, from one vector to the next.
  DF_INLINE explicit Columns(Range inside) {
    DF_UNROLL for (int x = 0; x < Matrix::kIn; ++x) {
      if (x >= inside.begin && x < inside.end) continue;
      DF_UNROLL for (int y = 0; y < kPatch; ++y) half_[x][y] = Vec{};
    }
  }

  DF_INLINE void put(Index x, const Vec* column) { Matrix::apply(column, half_[x]); }

  DF_INLINE void write(float* spectrum) const {
    DF_UNROLL for (int y = 0; y < kPatch; ++y) {
      Vec in[Matrix::kIn], out[kPatch];
      DF_UNROLL for (int x = 0; x < Matrix::kIn; ++x) in[x] = half_[x][y];
      Matrix::apply(in, out);
      DF_UNROLL for (int x = 0; x < kPatch; ++x) store(spectrum + (y * kPatch + x) * kLine, out[x]);
    }
  }

 private:
  Vec half_[Matrix::kIn][kPatch];
};

// Returns which of `count` places from `first` on lie within `size`, counted from `first`.
DF_INLINE Range inside(Index first, Index count, Index size) {
  return {first < 0, std::min(count, size - first)};
}

template <class Matrix, bool Unpool, bool Received, bool ByCell>
__attribute__((noinline)) void transform_formed(const Geometry& geometry, const GradOutputRow& row,
                                                Index y, Index x, Range channels, float* spectrum,
                                                float* bias) {
  // So many pixels of h lie under the tile and its border, each way.
  constexpr int kBorder = (Matrix::kIn - kTile) / 2, kSide = (kTile >> Unpool) + 2 * kBorder;
  const Index width = geometry.out_width(), pixel = row.channels, line = width * pixel;
  const Index top = (y >> Unpool) - kBorder, left = (x >> Unpool) - kBorder;
  const Range ys = inside(top, kSide, geometry.out_height()), xs = inside(left, kSide, width);
  Columns<Matrix> columns(inside(x - kBorder, Matrix::kIn, width << Unpool));
  for (Index c = channels.begin; c < channels.end; c += kLanes) {
    const GradOutputRow::Former<Received, ByCell> form(row, c);
    Vec total{};
    Index source = top * line + (left + xs.begin) * pixel + c;
    for (Index j = xs.begin; j < xs.end; ++j, source += pixel) {
      Vec formed[kSide], sum{};
      Ints pool_indices[kSide];
      DF_UNROLL for (int i = 0; i < kSide; ++i) {
        const bool there = (i >= kBorder || !ys.begin) && i < ys.end;
        formed[i] = there ? form(top + i, left + j, source + i * line) : Vec{};
        if (Unpool)
          pool_indices[i] = there ? load_bytes(row.pool_indices + (source + i * line)) : Ints{};
        sum = i ? sum + formed[i] : formed[i];
      }
      total += sum;
      if constexpr (!Unpool) columns.put(j, formed);
      DF_UNROLL for (int right = 0; right < 2 * Unpool; ++right) {
        const Index place = 2 * j + right - kBorder;
        if (kBorder && (place < 0 || place == Matrix::kIn)) continue;
        Vec column[Matrix::kIn];
        DF_UNROLL for (int i = kBorder; i < kBorder + Matrix::kIn; ++i) {
          column[i - kBorder] = pool_indices[i / 2] == i % 2 * 2 + right ? formed[i / 2] : Vec{};
        }
        columns.put(place, column);
      }
    }
    columns.write(spectrum + spectrum_offset(c - channels.begin));
    if constexpr (!kBorder)
      store(bias + c - channels.begin, load(bias + c - channels.begin) + total);
  }
}

}  // namespace

void transform_input(const Geometry& geometry, const MicroBatch& micro_batch, const Input& input,
                     Index image, Index row, Index y, Index x, Range channels, float* spectrum) {
  const Index pixel = geometry.in_padded(), line = geometry.width * pixel;
  const Range ys = inside(y - 1, kPatch, geometry.height),
              xs = inside(x - 1, kPatch, geometry.width);
  const float* first =
      &input.x[(input.place_of(micro_batch, image, row) * geometry.height + y) * line +
               (x - 1 + xs.begin) * pixel];
  const float* means =
      input.statistics ? &input.statistics[3 * micro_batch.group_of(image) * pixel] : nullptr;
  Columns<winograd::Bt> columns(xs);
  for (Index c = channels.begin; c < channels.end; c += kLanes) {
    const Vec mean = means ? load(means + c) : Vec{},
              inverse_std = means ? load(means + pixel + c) : broadcast(1);
    Index source = c - line;
    for (Index j = xs.begin; j < xs.end; ++j, source += pixel) {
      Vec column[kPatch];
      DF_UNROLL for (int i = 0; i < kPatch; ++i) {
        const bool there = i ? i == 1 || i < ys.end : !ys.begin;
        column[i] = there ? (load(first + (source + i * line)) - mean) * inverse_std : Vec{};
      }
      columns.put(j, column);
    }
    columns.write(spectrum + spectrum_offset(c - channels.begin));
  }
}

void transform_patch(const Geometry& geometry, const GradOutputRow& grad_output, Index y, Index x,
                     Range channels, float* spectrum) {
  grad_output.with_kind(geometry.pool, [&](auto pooled, auto received, auto by_cell) DF_LAMBDA {
    transform_formed<winograd::Bt, pooled, received, by_cell>(geometry, grad_output, y, x, channels,
                                                              spectrum, nullptr);
  });
}

void transform_tile(const Geometry& geometry, const GradOutputRow& grad_output, Index y, Index x,
                    Range channels, float* spectrum, float* bias) {
  grad_output.with_kind(geometry.pool, [&](auto pooled, auto received, auto by_cell) DF_LAMBDA {
    transform_formed<winograd::A, pooled, received, by_cell>(geometry, grad_output, y, x, channels,
                                                             spectrum, bias);
  });
}

}  // namespace df
