// Steps the optimiser alone, for gradients that were summed over ranks or samples after the update
// kernel.
//
// Reads    a layer's accumulated gradients and batch statistics
// Writes   its parameters, their optimiser state, and its running statistics
#include "call/call.h"
#include "call/checks.h"
#include "fusion/adam.h"

namespace df {
namespace {

void apply(const Parameters& op, Call& call) {
  check(op);
  if (op.step_state.fault[0]) return;
  const Geometry& geometry = op.geometry;
  const Adam adam(op.step_state, 0, true, true);
  const Index blocks = op.only_anchors ? 0 : ceil_div(geometry.filter_size(), Adam::kBlockWeights);
  call.parallel_for(blocks, [&](Index block, int) {
    const Range weights{block * Adam::kBlockWeights, (block + 1) * Adam::kBlockWeights};
    for (Index c = 0; c < geometry.out_channels; c += Adam::kBlockOut) {
      adam.take_weights(op, nullptr, 0, weights, {c, c + Adam::kBlockOut});
    }
  });
  const auto take_all = [&](const ParameterState& learned) {
    const Index count = learned.value.count;
    for (Index i = 0; i < count; i += kLanes) adam.take(learned, Vec{}, i, count - i);
  };
  if (!op.only_anchors) take_all(op.bias);
  for (const Maybe<ParameterState>* learned : {&op.embedding, &op.anchors, &op.offsets}) {
    if (*learned) take_all(*learned);
  }
  if (op.moments) move_running_statistics(op);
}

}  // namespace
}  // namespace df

df::Index df_apply(const df::Parameters* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::apply);
}
