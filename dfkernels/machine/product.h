// Multiplies plain matrices of floats, one square tile of the result at a time.
#pragma once

#include <algorithm>

#include "machine/registers.h"
#include "machine/transpose.h"

namespace df {

// Points to a matrix whose lines lie `stride` apart or, if it is flipped, whose columns do.
struct Matrix {
  const float* data;
  Index lines, columns, stride;
  bool flipped = false;

  Matrix transposed() const { return {data, columns, lines, stride, !flipped}; }
};

// Computes the tile at (down, across) of left * right. Only `right` may be flipped.
struct ProductTile {
  static constexpr Index kSide = 64;

  const Range lines, columns;
  alignas(64) float sums[kSide][kSide] = {};

  ProductTile(const Matrix& left, const Matrix& right, Index down, Index across)
      : lines{down * kSide, std::min((down + 1) * kSide, left.lines)},
        columns{across * kSide, std::min((across + 1) * kSide, right.columns)} {
    alignas(64) float packed[kSide][kSide];
    if (columns.size() < kSide) std::memset(packed, 0, sizeof packed);
    for (Index first = 0; first < right.lines; first += kSide) {
      const Index depth = std::min(kSide, right.lines - first);
      if (right.flipped) {
        transpose(right.data + columns.begin * right.stride + first, right.stride, packed[0], kSide,
                  columns.size(), depth);
      }
      for (Index k = 0; !right.flipped && k < depth; ++k) {
        std::copy_n(right.data + (first + k) * right.stride + columns.begin, columns.size(),
                    packed[k]);
      }
      for (Index c = 0; c < columns.size(); c += kPanel) {
        for (Index i = 0; i < lines.size(); i += kBlockLines) {
          with_block(lines.size() - i, round_up(columns.size() - c, kLanes),
                     [&](auto count, auto vecs) DF_LAMBDA {
                       add<count, vecs>(left.data + (lines.begin + i) * left.stride + first,
                                        left.stride, packed[0] + c, depth, sums[i] + c);
                     });
        }
      }
    }
  }

 private:
  template <int Lines, int Vecs>
  __attribute__((noinline)) static void add(const float* left, Index stride, const float* right,
                                            Index depth, float* out) {
    const auto result = [&](int line, int c) DF_LAMBDA { return out + line * kSide + c; };
    RegisterBlock<Lines, Vecs> block(true, result);
    for (; depth--; ++left, right += kSide) {
      block.add_outer_product([&](int line) DF_LAMBDA { return left + line * stride; },
                              [&](int c) DF_LAMBDA { return right + c; });
    }
    block.save(result);
  }
};

}  // namespace df
