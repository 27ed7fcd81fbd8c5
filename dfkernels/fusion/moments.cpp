#include "fusion/moments.h"

#include "fusion/normalise.h"

namespace df {
namespace {

// Moments::merge for `size` channels, whose means lie `stride` before their deviations.
DF_INLINE void merge(double* __restrict whole, double count, const double* __restrict part,
                     double part_count, Index size, Index stride, Index part_stride) {
  for (Index c = 0; c < size; ++c) {
    Moments moments{count, whole[c], whole[stride + c]};
    moments.merge({part_count, part[c], part[part_stride + c]});
    whole[c] = moments.mean, whole[stride + c] = moments.deviations;
  }
}

}  // namespace

OutputMoments::OutputMoments(const Forward& op, Call& call)
    : op_(op),
      channels_(op.geometry.out_padded()),
      table_(call.scratch<double>(op.epilogue.statistics ? op.micro_batch.images * 2 * channels_
                                                         : 0)) {}

void OutputMoments::measure(Index image) const {
  const Index pixels = op_.geometry.out_pixels(), channels = channels_, size = pixels * channels;
  double* moments = table_ + image * 2 * channels;
  std::fill_n(moments, 2 * channels, 0.0);
  for (Index row = 0; row < op_.micro_batch.statistics_rows; ++row) {
    const float* h = &op_.h[(image * op_.micro_batch.rows + row) * size];
    for_channels(channels, [&](Index c, auto vecs) DF_LAMBDA {
      constexpr int kVecs = decltype(vecs)::value, kCount = kVecs * kLanes;
      Vec centre[kVecs] = {}, sum[kVecs] = {}, squares[kVecs] = {};
      for (Index p = c; p < size; p += channels) {
        DF_UNROLL for (int v = 0; v < kVecs; ++v) centre[v] += load(h + p + v * kLanes);
      }
      DF_UNROLL for (Vec& each : centre) each /= float(pixels);
      for (Index p = c; p < size; p += channels) {
        DF_UNROLL for (int v = 0; v < kVecs; ++v) {
          const Vec gap = load(h + p + v * kLanes) - centre[v];
          sum[v] += gap, squares[v] += gap * gap;
        }
      }
      float found[3][kCount];
      DF_UNROLL for (int v = 0; v < kVecs; ++v) {
        store(found[0] + v * kLanes, centre[v]), store(found[1] + v * kLanes, sum[v]);
        store(found[2] + v * kLanes, squares[v]);
      }
      double part[2 * kCount];
      for (int i = 0; i < kCount; ++i) {
        const double rest = double(found[1][i]) / pixels;  // what rounding left of the mean
        part[i] = found[0][i] + rest;
        part[kCount + i] = std::max(found[2][i] - rest * found[1][i], 0.0);
      }
      merge(moments + c, double(row * pixels), part, double(pixels), kCount, channels, kCount);
    });
  }
}

void OutputMoments::write(Index group) const {
  const Index channels = channels_, images = op_.micro_batch.images_in(group);
  const double each = double(op_.micro_batch.statistics_rows * op_.geometry.out_pixels());
  double* total = table_ + op_.micro_batch.begin(group) * 2 * channels;
  for (Index i = 1; i < images; ++i) {
    merge(total, i * each, total + i * 2 * channels, each, channels, channels, channels);
  }
  for (Index c = 0; c < channels; ++c) {
    Moments{images * each, total[c], total[channels + c]}.write(op_.epilogue.statistics.data, group,
                                                                c, channels);
  }
}

}  // namespace df
