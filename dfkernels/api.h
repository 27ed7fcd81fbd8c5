// This is the C interface of the CPU kernels. A kernel checks every size, type and index that it is
// given before it uses them.
#pragma once

#include "operands.h"

namespace df {

// Says what a Winograd convolution multiplies. Everything else is computed in float32.
enum class Product : Index { kFloat32, kInt16 };

// Holds what a call runs with. The caller owns the scratch memory, so a kernel never allocates.
struct Context {
  Index threads;
  Product product;
  void* scratch;
  Index scratch_bytes;
  Index thread_bytes;  // of the scratch that each thread has to itself; a kernel raises it
  char message[256];
};

}  // namespace df

#define DF_EXPORT extern "C" __attribute__((visibility("default")))

// `bytes` is the size of *op as the caller knows it, which catches a stale build. A kernel returns
// 0 when done; -1, with context->message, for bad operands; or the bytes of scratch that it needs.
// In the last two cases it has written nothing.
DF_EXPORT df::Index df_prepare(const df::Prepare* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_forward(const df::Forward* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_feedback(const df::Feedback* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_update(const df::Update* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_apply(const df::Parameters* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_muon(const df::Parameters* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_batch_norm(const df::BatchNorm* op, df::Index bytes, df::Context* context);
DF_EXPORT df::Index df_batch_norm_backward(const df::BatchNormBackward* op, df::Index bytes,
                                           df::Context* context);

// Tells whether this processor runs the build called `name`. Ask the portable build.
DF_EXPORT int df_supports(const char* name);

// Tells whether this build, on this processor, multiplies 16-bit integers faster than floats.
DF_EXPORT int df_gains_from_int16();

// Runs `rounds` of independent multiply-adds on each thread, and returns the operations done.
DF_EXPORT double df_peak(df::Index rounds, df::Index threads);
