// Implements ghost batch norm. It gathers a group's statistics, and applies them on load.
#pragma once

#include <cmath>

#include "winograd/convolution.h"

namespace df {

constexpr double kEpsilon = 1e-5;

// Points to a group's entry in a (groups, 3, channels) table.
struct Statistics {
  const float *mean, *inverse_std, *variance;

  Statistics(const float* table, Index group, Index channels)
      : mean(table + 3 * group * channels),
        inverse_std(mean + channels),
        variance(inverse_std + channels) {}

  DF_INLINE Vec normalise(Vec x, Index c) const {
    return (x - load(mean + c)) * load(inverse_std + c);
  }
};

// Holds a mean and the squared deviations from it, merged part by part (Chan, Golub and LeVeque).
// Unlike a sum of squares, this keeps its precision when the mean dwarfs the spread.
struct Moments {
  double count = 0, mean = 0, deviations = 0;

  void merge(const Moments& part) {
    const double gap = part.mean - mean, share = part.count / (count + part.count);
    deviations += part.deviations + gap * gap * count * share;
    mean += gap * share;
    count += part.count;
  }

  void write(float* table, Index group, Index channel, Index channels) const {
    float* entry = table + 3 * group * channels + channel;
    entry[0] = float(mean);
    entry[channels] = float(1 / std::sqrt(deviations / count + kEpsilon));
    entry[2 * channels] = float(deviations / count);
  }
};

}  // namespace df
