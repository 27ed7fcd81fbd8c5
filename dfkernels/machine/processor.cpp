// Finds what this processor can run, and how fast at best.
#include "call/call.h"
#include "machine/vector.h"

int df_supports(const char* name) {
  if (!name) return 0;
#if defined(__x86_64__)
  // These also check that the operating system saves the wide registers.
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (!std::strcmp(name, "avx2")) return avx2;
  if (!std::strcmp(name, "avx512")) {
    return avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  }
#elif defined(__aarch64__)
  if (!std::strcmp(name, "neon")) return 1;  // it is part of the architecture
#endif
  return !std::strcmp(name, "portable");
}

// This goes by the model and not by a timing, so that a run repeats.
int df_gains_from_int16() {
#if defined(__AVX2__)
  // Zen 1 and 2 have one integer multiplier, and two for floats.
  return !__builtin_cpu_is("amdfam17h");
#else
  return 0;  // NEON's widening multiply-add does four products, as its float one does
#endif
}

double df_peak(df::Index rounds, df::Index threads) {
  using namespace df;
  constexpr int kSums = 12;  // more than two multiply-add units can have in flight
  Context context{threads, df::Product::kFloat32, nullptr, 0, 0, {}};
  const Call call(context);
  call.parallel_for(call.threads(), [&](Index, int) {
    volatile float opaque = 0.5f;  // the compiler can neither fold the loop nor drop it
    const Vec half = broadcast(opaque);
    Vec sums[kSums];
    DF_UNROLL for (Vec& sum : sums) sum = broadcast(opaque);
    for (Index round = 0; round < rounds; ++round) {
      DF_UNROLL for (Vec& sum : sums) sum = sum * half + half;
    }
    DF_UNROLL for (const Vec& sum : sums) opaque = sum_lanes(sum);
  });
  return 2.0 * kSums * kLanes * double(rounds) * call.threads();
}
