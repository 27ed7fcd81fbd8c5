// Moves a matrix between PyTorch's layout and the kernels', four by four values at a time.
#pragma once

#include "machine/vector.h"

namespace df {

// to[column * to_stride + line] = from[line * from_stride + column]
DF_INLINE void transpose(const float* from, Index from_stride, float* to, Index to_stride,
                         Index lines, Index columns) {
  const Index whole_lines = lines / 4 * 4, whole_columns = columns / 4 * 4;
  for (Index i = 0; i < whole_lines; i += 4) {
    for (Index j = 0; j < whole_columns; j += 4) {
      Quad in[4];
      DF_UNROLL for (int k = 0; k < 4; ++k)
          std::memcpy(&in[k], from + (i + k) * from_stride + j, sizeof(Quad));
      const auto low = [](Quad a, Quad b) DF_LAMBDA { return DF_SHUFFLE(a, b, 0, 4, 1, 5); };
      const auto high = [](Quad a, Quad b) DF_LAMBDA { return DF_SHUFFLE(a, b, 2, 6, 3, 7); };
      const Quad half[] = {low(in[0], in[2]), low(in[1], in[3]), high(in[0], in[2]),
                           high(in[1], in[3])};
      const Quad out[] = {low(half[0], half[1]), high(half[0], half[1]), low(half[2], half[3]),
                          high(half[2], half[3])};
      DF_UNROLL for (int k = 0; k < 4; ++k)
          std::memcpy(to + (j + k) * to_stride + i, &out[k], sizeof(Quad));
    }
  }
  for (Index j = whole_columns; j < columns; ++j) {
    for (Index i = 0; i < whole_lines; ++i) to[j * to_stride + i] = from[i * from_stride + j];
  }
  for (Index i = whole_lines; i < lines; ++i) {
    for (Index j = 0; j < columns; ++j) to[j * to_stride + i] = from[i * from_stride + j];
  }
}

}  // namespace df
