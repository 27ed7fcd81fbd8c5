// Defines one vector register of floats. Every kernel is written once against this type, and the
// library is built once for each instruction set.
#pragma once

#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>

#include "api.h"

#if defined(DF_AVX2)
#include <immintrin.h>
#elif defined(DF_NEON)
#include <arm_neon.h>
#endif

#define DF_INLINE inline __attribute__((always_inline))
#define DF_LAMBDA __attribute__((always_inline))
#define DF_UNROLL _Pragma("GCC unroll 16")
#if defined(__clang__)
#define DF_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define DF_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, df::QuadInts{__VA_ARGS__})
#endif

namespace df {

#if defined(DF_SMALL)
constexpr int kLanes = 4, kRegisters = 8;  // a Cortex-M has 32 floats
#elif defined(DF_AVX512)
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(DF_AVX2)
constexpr int kLanes = 8, kRegisters = 16;
#elif defined(DF_NEON)
constexpr int kLanes = 4, kRegisters = 32;
#else
constexpr int kLanes = 4, kRegisters = 16;
#endif

// A multiply-add can take its factor from one lane of a register, so one load serves four.
constexpr bool kMultipliesByLane = kLanes == 4 && kRegisters == 32;

using Vec = float __attribute__((vector_size(4 * kLanes)));
using Ints = std::int32_t __attribute__((vector_size(4 * kLanes)));
using Quad = float __attribute__((vector_size(16)));
using QuadInts = std::int32_t __attribute__((vector_size(16)));
using Bytes = std::uint8_t __attribute__((vector_size(kLanes)));
// With `using`, Clang would ignore the alignment.
typedef float UnalignedVec __attribute__((vector_size(4 * kLanes), aligned(4)));

DF_INLINE Vec load(const float* p) { return *reinterpret_cast<const UnalignedVec*>(p); }
DF_INLINE void store(float* p, Vec v) { *reinterpret_cast<UnalignedVec*>(p) = v; }
DF_INLINE Vec broadcast(float x) { return x - Vec{}; }

DF_INLINE Ints load_bytes(const std::uint8_t* p) {
#if defined(DF_AVX512)
  return Ints(_mm512_maskz_cvtepu8_epi32(-1, _mm_loadu_si128(reinterpret_cast<const __m128i*>(p))));
#elif defined(DF_AVX2)
  return Ints(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(p))));
#elif defined(DF_NEON)
  std::uint32_t word;
  std::memcpy(&word, p, sizeof word);
  return Ints(vmovl_u16(vget_low_u16(vmovl_u8(vreinterpret_u8_u32(vdup_n_u32(word))))));
#else
  return Ints{p[0], p[1], p[2], p[3]};
#endif
}

DF_INLINE void store_bytes(std::uint8_t* p, Ints v) {
#if defined(DF_AVX2) && !defined(DF_AVX512)  // GCC would narrow lane by lane
  const __m128i words =
      _mm_packs_epi32(_mm256_castsi256_si128(__m256i(v)), _mm256_extracti128_si256(__m256i(v), 1));
  _mm_storel_epi64(reinterpret_cast<__m128i*>(p), _mm_packus_epi16(words, words));
#elif defined(DF_NEON)
  const uint16x4_t halves = vmovn_u32(uint32x4_t(v));
  const uint8x8_t bytes = vmovn_u16(vcombine_u16(halves, halves));
  std::memcpy(p, &bytes, kLanes);
#else
  const Bytes bytes = __builtin_convertvector(v, Bytes);
  std::memcpy(p, &bytes, sizeof bytes);
#endif
}

DF_INLINE Vec abs(Vec v) { return v < 0 ? -v : v; }

DF_INLINE Vec sqrt(Vec v) {
#if defined(DF_NEON)
  return Vec(vsqrtq_f32(float32x4_t(v)));
#else
  for (int lane = 0; lane < kLanes; ++lane) v[lane] = __builtin_sqrtf(v[lane]);
  return v;
#endif
}

// Computes e^x as 2^n e^r with |r| under ln(2) / 2, by Taylor's series. Beyond 87 either way, it
// stays at e^87 or e^-87.
DF_INLINE Vec exp(Vec x) {
  x = x > 87 ? broadcast(87) : x < -87 ? broadcast(-87) : x;
  const Vec shifted = x * 1.44269504f + 0x1.8p23f, n = shifted - 0x1.8p23f;
  const Vec r = x - n * 0.693359375f + n * 2.12194440e-4f;  // ln(2), in two parts
  Vec series = broadcast(1 / 720.0f);
  for (const float factor : {1 / 120.0f, 1 / 24.0f, 1 / 6.0f, 0.5f, 1.0f, 1.0f})
    series = series * r + factor;
  return series * Vec(((Ints(shifted) + 127) & 0xff) << 23);
}

DF_INLINE float sum_lanes(Vec v) {
  Quad quads[kLanes / 4];
  std::memcpy(quads, &v, sizeof v);
  for (int i = 1; i < kLanes / 4; ++i) quads[0] += quads[i];
  return (quads[0][0] + quads[0][2]) + (quads[0][1] + quads[0][3]);
}

// Returns every second `Unit` of elements, from the unit `First` on. Each `Part` of the result
// takes them from that part of `a`, and then from that of `b`.
template <int First, int Unit, int Part, class Vector, std::size_t... Place>
DF_INLINE Vector every_second(Vector a, Vector b, std::index_sequence<Place...>) {
  constexpr auto source = [](int place) {
    const int in_part = place % Part / Unit * 2 * Unit + First * Unit + place % Unit;
    return place / Part * Part + in_part % Part + in_part / Part * int(sizeof...(Place));
  };
#if defined(__clang__)
  return __builtin_shufflevector(a, b, source(Place)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){source(Place)...});
#endif
}

template <int First, int Unit = 1, int Part = 0, class Vector>
DF_INLINE Vector every_second(Vector a, Vector b) {
  constexpr int kCount = sizeof a / sizeof a[0];
  return every_second<First, Unit, (Part ? Part : kCount)>(a, b,
                                                           std::make_index_sequence<kCount>{});
}

// Returns a vector whose lane i is the sum of the lanes of vectors[i]. It overwrites them. Single
// lanes move only within their quads, since AVX2 is slow to move them further.
DF_INLINE Vec sum_lanes(Vec (&vectors)[kLanes]) {
  DF_UNROLL for (int count = kLanes / 2; count > 0; count /= 2) {
    DF_UNROLL for (int i = 0; i < count; ++i) {
      const Vec a = vectors[2 * i], b = vectors[2 * i + 1];
      vectors[i] = count >= kLanes / 4 ? every_second<0, 1, 4>(a, b) + every_second<1, 1, 4>(a, b)
                                       : every_second<0, 4>(a, b) + every_second<1, 4>(a, b);
    }
  }
  return vectors[0];
}

// Is a half-open range of channels, tiles or pixels.
struct Range {
  Index begin, end;
  Index size() const { return end - begin; }
};

// Calls body(n) with n, from 1 to Most, as a compile-time constant.
template <int Most, class Body>
DF_INLINE void with_constant(Index n, Body&& body) {
  if constexpr (Most > 1) {
    if (n < Most) return with_constant<Most - 1>(n, body);
  }
  body(std::integral_constant<int, Most>{});
}

template <class Body>
DF_INLINE void with_flag(bool flag, const Body& body) {
  flag ? body(std::true_type{}) : body(std::false_type{});
}

// Calls body(first channel, vectors) on up to four vectors of channels at a time. Four independent
// sums hide an addition's latency.
template <class Body>
DF_INLINE void for_channels(Index channels, const Body& body) {
  for (Index c = 0; c < channels; c += 4 * kLanes) {
    with_constant<4>((channels - c) / kLanes, [&](auto vecs) DF_LAMBDA { body(c, vecs); });
  }
}

}  // namespace df
