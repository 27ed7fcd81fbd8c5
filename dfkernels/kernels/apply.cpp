// The end of the update kernel on its own, for gradients that were summed over ranks in between.
//
// Reads    a layer's gathered gradients and moments
// Writes   its parameters, their optimiser state, and its running statistics
#include "call/call.h"
#include "call/checks.h"
#include "stages/adam.h"

namespace df {
namespace {

void apply(const Parameters& op, Call& call) {
  check(op);
  if (op.clock.fault[0]) return;
  const LayerShape& shape = op.shape;
  const Adam adam(op.clock, 0, true, true);
  call.parallel_for(shape.in_channels, [&](Index in, int) {
    for (Index c = 0; c < shape.out_channels; c += kLanes) {
      for (Index tap = 0; tap < 9; ++tap) take_weight(op, adam, Vec{}, tap, in, c);
      if (in == 0) take_bias(op, adam, Vec{}, c);
    }
  });
  const Index count = shape.index ? 0 : op.embedding.value.count;
  for (Index i = 0; i < count; i += kLanes) adam.take(op.embedding, Vec{}, i, i, 1, count - i);
  move_running_statistics(op);
}

}  // namespace
}  // namespace df

df::Index df_apply(const df::Parameters* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::apply);
}
