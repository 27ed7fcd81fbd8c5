// These check the operands. Each leaves the kernel if it fails, and names the operand.
#pragma once

#include <initializer_list>

#include "api.h"

namespace df {

// With these limits, no product of sizes that a kernel forms can overflow.
constexpr Index kLongestSide = Index(1) << 16, kMostRows = Index(1) << 30;
constexpr Index kLargestPatch = Index(1) << 24, kMostUpperLosses = 255;
// The first layer's and the Winograd convolution are written for this filter.
constexpr int kKernel = 3, kTaps = kKernel * kKernel;

void require(bool condition, const char* message);
void check_span(const char* name, const void* data, Index count, Type type, Type expected,
                std::initializer_list<Index> shape);

template <class T>
void check(const char* name, const Span<T>& span, std::initializer_list<Index> shape) {
  check_span(name, span.data, span.count, span.type, kTypeOf<T>, shape);
}

void check(const Geometry& geometry);
bool same(const Geometry& a, const Geometry& b);
// A kernel that `measures` statistics needs some rows to take them from.
void check(const MicroBatch& micro_batch, bool measures = true);
// A selection that is already `made` has given the micro-batch its rows.
void check(const Selection& selection, const MicroBatch& micro_batch, bool made);
void check(const StepState& step_state);
void check(const Parameters& op);
void check(Activation activation);
void check(const BatchNorm& op);
// Only the first `labelled_rows` labels of each image need be in range; by default, all.
void check(const Input& input, const Geometry& geometry, const MicroBatch& micro_batch,
           Index labelled_rows = -1);
void check(const Anchors& op, const Geometry& geometry, const MicroBatch& micro_batch,
           bool training);
void check(const GradOutput& op, const Geometry& geometry, const MicroBatch& micro_batch);

}  // namespace df
