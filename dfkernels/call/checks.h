// These check the operands. Each throws std::invalid_argument, and names the operand.
#pragma once

#include <initializer_list>
#include <type_traits>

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
  using Value = std::remove_const_t<T>;
  constexpr Type expected = std::is_same_v<Value, float>          ? Type::kFloat32
                            : std::is_same_v<Value, double>       ? Type::kFloat64
                            : std::is_same_v<Value, std::uint8_t> ? Type::kUint8
                            : std::is_same_v<Value, std::int32_t> ? Type::kInt32
                                                                  : Type::kInt64;
  check_span(name, span.data, span.count, span.type, expected, shape);
}

void check(const Geometry& geometry);
bool same(const Geometry& a, const Geometry& b);
void check(const MicroBatch& micro_batch);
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
