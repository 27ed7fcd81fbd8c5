// Convolves directly, for every geometry that is not Winograd's: other filters, strides, signals
// and dense layers, as matrix products; and depthwise filters, line by line.
//
// Each class is one path of the forward, feedback or update kernel, which does the rest.
#pragma once

#include "direct/gemm.h"
#include "direct/lines.h"
#include "direct/patches.h"
#include "fusion/grad_output.h"

namespace df {

// Adds the input under some of all the output's pixels, if the filter reads it through in order.
inline void prefetch_input(Prefetcher& prefetcher, const Geometry& geometry, const Input& input,
                           Range channels, Range some, Index all) {
  if (geometry.planar || input.selection || geometry.kernel_width < geometry.stride_width) return;
  prefetcher.add(input.x.data, input.x.count, geometry.in_padded(), channels, some, all);
}

// Does the same for a gradient that comes from one tensor of as many rows.
inline void prefetch_gradient(Prefetcher& prefetcher, const Geometry& geometry,
                              const GradOutput& grad_output, Range channels, Range some,
                              Index all) {
  if (grad_output.h || grad_output.upper_losses != 1) return;
  const Span<const float>& from = grad_output.grad_inputs;
  prefetcher.add(from.data, from.count, geometry.out_padded(), channels, some, all);
}

// A task takes a block of positions through a slice of the output channels.
class DirectForward {
 public:
  DirectForward(const Forward& op, Call& call);
  Index parts_per_row() const { return op_.geometry.out_pixels() * chunks_; }
  // Writes h, and to `squares`, if any, the parts of each row's sum of h squared.
  void run(const float* bias, float* squares) const;

 private:
  void pack(Range channels, float* to, int thread) const;

  const Forward& op_;
  const Call& call_;
  const Patch patch_;
  const Index chunks_;
  const Gemm gemm_;
  const PerThread<float> filters_;
};

// Multiplies each pixel of grad_output by the filter, and adds the result to the pixels under it.
// So a stride wastes no product. A task owns whole rows, for a slice of the input channels.
class DirectFeedback {
 public:
  DirectFeedback(const Feedback& op, Call& call);
  void run(const GradOutputLoader& grad_output) const;

 private:
  void run_task(const GradOutputLoader& grad_output, Range places, Range channels,
                int thread) const;
  void scatter(const float* terms, Range pixels, Index tap, Range channels, bool add) const;

  const Feedback& op_;
  const Call& call_;
  const Gemm gemm_;
};

// Lists the live rows of a micro-batch, each once.
class LiveRows {
 public:
  struct Live {
    Index image, row;
  };

  LiveRows(const Update& op, Call& call)
      : images_(op.micro_batch.images),
        slots_(op.grad_output.live_rows(op.micro_batch)),
        rows_(call.scratch<Live>(most())) {}

  Index most() const { return images_ * slots_; }
  Index find(const GradOutputLoader& grad_output) const;  // and returns how many there are
  Live operator[](Index place) const { return rows_[place]; }

 private:
  const Index images_, slots_;
  Live* const rows_;
};

// Computes the gradient of a planar input's embedding, from the label channel's dgrad.
class EmbeddingUpdate {
 public:
  EmbeddingUpdate(const Update& op, const LiveRows& live, Call& call);
  // It reads the weights, so it comes before their update.
  void find_grad_inputs(const GradOutputLoader& grad_output, Index rows) const;
  // The wgrad reads the embedding, so this comes after it.
  void finish(Index rows) const;

 private:
  const Update& op_;
  const LiveRows& live_;
  const Call& call_;
  const Index plane_;
  float *const taps_, *const grad_inputs_;  // [tap][output channel], and [live row][pixel]
  double* const sums_;                      // of each group, as batch norm's backward needs them
  const PerThread<float> scratch_;
};

// A task takes a block of input and output channels, with split-K over the live pixels. The splits
// depend on the shapes alone, so every sum has the same order on any number of threads.
class DirectUpdate {
 public:
  DirectUpdate(const Update& op, Call& call);
  void run(const GradOutputLoader& grad_output) const;

 private:
  Range in_channels(Index block) const;
  Range out_channels(Index block) const;
  void correlate(const GradOutputLoader& grad_output, Range positions, Index all, Index block,
                 int thread, float* part) const;
  // These two are in lines.cpp. The second does as correlate() does, for some tiles.
  Index room_for_lines() const;
  void correlate_lines(const GradOutputLoader& grad_output, Range some, Index block, int thread,
                       float* part) const;
  void finish(Index block, Range channels, const float* parts) const;

  const Update& op_;
  const Call& call_;
  const LiveRows live_;
  const bool by_lines_;
  const Index in_, out_, across_, blocks_, splits_, part_size_;
  const Correlation correlation_;
  const EmbeddingUpdate embedding_;
  float* const parts_;
  PerThread<float> lines_{};
};

// Holds what the three depthwise paths share. They keep a few padded lines of a map in a ring, for
// a slice of the channels, so that each line is loaded once.
class Depthwise {
 protected:
  struct Term {
    const float *values, *weights;
  };

  Depthwise(const Geometry& geometry, Index ring_columns, Call& call);

  Range channels_of(Index slice) const;
  // Writes taps_[tap][channel]. With a `magnitude`, each weight counts as its sign times that.
  void pack(const float* weight, float scale, float magnitude = 0) const;
  // Returns a line's place in the ring. If it is not there, `held` says so, and is set.
  float* line(Index y, int thread, bool& held) const;
  void empty_ring(int thread) const;
  // Lists the terms of the convolution's output line y, and loads the input lines that it needs.
  void find_terms(const RowLoader& input, Index y, Range channels, int thread) const;
  // out[i * out_step] = the sum over the terms of values[i * step] * weights, for `count` pixels.
  static void add_terms(const Term* terms, Index term_count, Index step, Index count,
                        Index channels, float* out, Index out_step);

  const Geometry& geometry_;
  const Call& call_;
  const Index slice_, slices_, ring_columns_;
  float* const taps_;
  const PerThread<float> ring_, lines_;
  const PerThread<Index> held_;
  const PerThread<Term> terms_;
};

class DepthwiseForward : Depthwise {
 public:
  DepthwiseForward(const Forward& op, Call& call);
  Index parts_per_row() const { return geometry_.out_height() * slices_; }
  void run(const float* bias, float* squares) const;

 private:
  const Forward& op_;
};

class DepthwiseFeedback : Depthwise {
 public:
  DepthwiseFeedback(const Feedback& op, Call& call);
  void run(const GradOutputLoader& grad_output) const;

 private:
  const Feedback& op_;
};

class DepthwiseUpdate : Depthwise {
 public:
  DepthwiseUpdate(const Update& op, Call& call);
  void run(const GradOutputLoader& grad_output) const;

 private:
  const Update& op_;
  const LiveRows live_;
  const Index splits_, part_size_;
  float* const parts_;  // for each split: [tap][channel], then the bias
};

// Returns the mean magnitude of the weights, which feedback by their signs needs.
float mean_size(const Span<const float>& values);

inline float as_sign(float weight, float magnitude) {
  return !magnitude ? weight : weight > 0 ? magnitude : weight < 0 ? -magnitude : 0;
}

}  // namespace df
