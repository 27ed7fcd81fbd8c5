// Measures the statistics of a layer's output, for the next layer's batch norm.
#pragma once

#include "call/call.h"

namespace df {

// Each image's mean and squared deviations are taken apart, and then merged as Moments merges them.
class OutputMoments {
 public:
  OutputMoments(const Forward& op, Call& call);
  void measure(Index image) const;
  // Writes a group's statistics, once each of its images is measured.
  void write(Index group) const;

 private:
  const Forward& op_;
  const Index channels_;
  double* const table_;  // (images, 2, channels): means, then squared deviations
};

}  // namespace df
