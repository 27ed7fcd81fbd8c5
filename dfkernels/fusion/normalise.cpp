#include "fusion/normalise.h"

namespace df {
namespace {

// It is never written, but as a constant it would take room in the library. A learner has no use
// for it.
float zeros[kStandalone ? 1 : kLongestSide];

}  // namespace

void transform_input(const Geometry& geometry, const MicroBatch& micro_batch, const Input& input,
                     Index image, Index row, Index y, Index x, Range channels, float* spectrum) {
  const Index group = micro_batch.group_of(image), place = input.place_of(micro_batch, image, row);
  const Index stride = geometry.in_padded(), width = geometry.width, height = geometry.height;
  // Padding points at the mean, which normalises to zero, so the loop below has no branch.
  const float* means = input.statistics ? &input.statistics[3 * group * stride] : zeros;
  const float* pixels[kPatch][kPatch];
  const Range inside{x == 0, std::min<Index>(kPatch, width - x + 1)};
  for (int i = 0; i < kPatch; ++i) {
    DF_UNROLL for (int j = 0; j < kPatch; ++j) pixels[i][j] = means;
    if (std::size_t(y - 1 + i) >= std::size_t(height)) continue;
    const float* pixel =
        &input.x[((place * height + y - 1 + i) * width + x - 1 + inside.begin) * stride];
    for (Index j = inside.begin; j < inside.end; ++j, pixel += stride) pixels[i][j] = pixel;
  }
  with_flag(bool(input.statistics), [&](auto normalised) DF_LAMBDA {
    constexpr bool kNormalised = decltype(normalised)::value;
    for (Index c = channels.begin; c < channels.end; c += kLanes) {
      Vec mean{}, inverse_std{};
      if constexpr (kNormalised) mean = load(means + c), inverse_std = load(means + stride + c);
      winograd::to_spectrum<winograd::Bt>(
          [&](int i, int j) DF_LAMBDA {
            if (j >= 2) __builtin_prefetch(pixels[i][j] + c + kTile * stride);  // for the next tile
            const Vec value = load(pixels[i][j] + c);
            return kNormalised ? (value - mean) * inverse_std : value;
          },
          spectrum + spectrum_offset(c - channels.begin));
    }
  });
}

}  // namespace df
