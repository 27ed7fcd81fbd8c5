// Moves a matrix between PyTorch's layout and the kernels', a square of values at a time.
#pragma once

#include <algorithm>

#include "machine/vector.h"

namespace df {

#if defined(DF_AVX512)
// Transposes up to 16 x 16 values. Each round sorts the even elements before the odd ones.
inline void transpose_square(const float* from, Index from_stride, float* to, Index to_stride,
                             Index lines, Index columns) {
  const __mmask16 across = (1 << columns) - 1, down = (1 << lines) - 1;
  Vec rows[kLanes], sorted[kLanes];
  DF_UNROLL for (int i = 0; i < kLanes; ++i) {
    rows[i] = i < lines ? Vec(_mm512_maskz_loadu_ps(across, from + i * from_stride)) : Vec{};
  }
  DF_UNROLL for (int round = 1; round < kLanes; round *= 2) {
    DF_UNROLL for (int i = 0; i < kLanes / 2; ++i) {
      sorted[i] = every_second<0>(rows[2 * i], rows[2 * i + 1]);
      sorted[i + kLanes / 2] = every_second<1>(rows[2 * i], rows[2 * i + 1]);
    }
    DF_UNROLL for (int i = 0; i < kLanes; ++i) rows[i] = sorted[i];
  }
  DF_UNROLL for (int j = 0; j < kLanes; ++j) {
    if (j < columns) _mm512_mask_storeu_ps(to + j * to_stride, down, rows[j]);
  }
}
#endif

// to[column * to_stride + line] = from[line * from_stride + column]
DF_INLINE void transpose(const float* from, Index from_stride, float* to, Index to_stride,
                         Index lines, Index columns) {
#if defined(DF_AVX512)
  if (std::min(lines, columns) > kLanes / 2) {
    for (Index i = 0; i < lines; i += kLanes) {
      for (Index j = 0; j < columns; j += kLanes) {
        transpose_square(from + i * from_stride + j, from_stride, to + j * to_stride + i, to_stride,
                         std::min<Index>(kLanes, lines - i), std::min<Index>(kLanes, columns - j));
      }
    }
    return;
  }
#endif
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
