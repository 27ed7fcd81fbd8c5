#include "stages/normalise.h"

namespace df {

void transform_input(const LayerShape& shape, const float* row, const Statistics& statistics,
                     Index y, Index x, Range channels, float* spectrum) {
  // Padding points at the mean, which normalises to zero, so the loop below has no branch.
  const float* pixels[kPatch][kPatch];
  const Index stride = shape.in_padded();
  DF_UNROLL for (int i = 0; i < kPatch; ++i) {
    const bool line_inside = std::size_t(y - 1 + i) < std::size_t(shape.height);
    DF_UNROLL for (int j = 0; j < kPatch; ++j) {
      const bool inside = line_inside & (std::size_t(x - 1 + j) < std::size_t(shape.width));
      pixels[i][j] =
          inside ? row + ((y - 1 + i) * shape.width + x - 1 + j) * stride : statistics.mean;
    }
  }
  for (Index c = channels.begin; c < channels.end; c += kLanes) {
    const Vec mean = load(statistics.mean + c), inverse_std = load(statistics.inverse_std + c);
    winograd::to_spectrum<winograd::Bt>(
        [&](int i, int j) DF_LAMBDA { return (load(pixels[i][j] + c) - mean) * inverse_std; },
        spectrum + spectrum_offset(c - channels.begin));
  }
}

}  // namespace df
