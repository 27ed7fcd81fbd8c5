#include "fusion/normalise.h"

namespace df {

void transform_input(const LayerShape& shape, const float* row, const Statistics& statistics,
                     Index y, Index x, Range channels, float* spectrum) {
  // Padding points at the mean, which normalises to zero, so the loop below has no branch.
  const float* pixels[kPatch][kPatch];
  const Index stride = shape.in_padded(), width = shape.width, height = shape.height;
  const Range inside{x == 0, std::min<Index>(kPatch, width - x + 1)};
  for (int i = 0; i < kPatch; ++i) {
    DF_UNROLL for (int j = 0; j < kPatch; ++j) pixels[i][j] = statistics.mean;
    if (std::size_t(y - 1 + i) >= std::size_t(height)) continue;
    const float* pixel = row + ((y - 1 + i) * width + x - 1 + inside.begin) * stride;
    for (Index j = inside.begin; j < inside.end; ++j, pixel += stride) pixels[i][j] = pixel;
  }
  for (Index c = channels.begin; c < channels.end; c += kLanes) {
    const Vec mean = load(statistics.mean + c), inverse_std = load(statistics.inverse_std + c);
    winograd::to_spectrum<winograd::Bt>(
        [&](int i, int j) DF_LAMBDA {
          if (j >= 2) __builtin_prefetch(pixels[i][j] + c + kTile * stride);  // for the next tile
          return (load(pixels[i][j] + c) - mean) * inverse_std;
        },
        spectrum + spectrum_offset(c - channels.begin));
  }
}

}  // namespace df
