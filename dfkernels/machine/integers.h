// Multiplies floats as 16-bit integers, with 32-bit sums.
//
// Each vector of a dot product is scaled to a Euclidean length of at most kLength, and rounded. By
// the Cauchy-Schwarz inequality no partial sum then exceeds kLength^2, which is under 2^30, however
// long the vectors are and whatever they hold. A vector whose length is not finite gets a scale
// that is not finite, and so does every result that it enters.
#pragma once

#include <cfloat>

#include "machine/registers.h"

namespace df {

constexpr float kLength = 32000;  // this leaves room below 2^15 for the rounding of the length

// Holds two 16-bit integers that are neighbours along a sum. It takes the place of one float.
using Pair = std::uint32_t;
using Pairs = Pair __attribute__((vector_size(4 * kLanes)));

// Returns what one integer step stands for, given the sum of `count` squares. The floor covers the
// squares that were too small for a float.
DF_INLINE Vec step_for(Vec squares, Index count) {
  return sqrt(squares + float(count) * FLT_MIN) * (1 / kLength);
}

// Adding 1.5 * 2^23 rounds a float to an integer, which its low bits then hold.
DF_INLINE Pairs rounded(Vec v) { return Pairs(v + 0x1.8p23f); }

DF_INLINE Pairs load_pairs(const Pair* p) {
  Pairs pairs;
  std::memcpy(&pairs, p, sizeof pairs);
  return pairs;
}

DF_INLINE void store_pairs(Pair* p, Vec first, Vec second) {
#if defined(DF_AVX2) && !defined(DF_AVX512)
  const __m256i pairs =
      _mm256_blend_epi16(__m256i(rounded(first)), __m256i(rounded(second) << 16), 0xaa);
#else
  const Pairs pairs = (rounded(first) & 0xffff) | rounded(second) << 16;
#endif
  std::memcpy(p, &pairs, sizeof pairs);
}

// Rounds two vectors, laid end to end, to pairs of neighbouring lanes.
DF_INLINE void store_rounded(Pair* p, Vec first, Vec second) {
#if defined(DF_AVX2) && !defined(DF_AVX512)
  const __m256i halves = _mm256_permute4x64_epi64(
      _mm256_packs_epi32(_mm256_cvtps_epi32(first), _mm256_cvtps_epi32(second)), 0xd8);
#else
  using Halves = std::int16_t __attribute__((vector_size(4 * kLanes)));
  const Halves halves = every_second<0>(Halves(rounded(first)), Halves(rounded(second)));
#endif
  std::memcpy(p, &halves, sizeof halves);
}

// Returns sum + the dot product of each lane's two pairs. With `Vnni`, AVX-512 does that in one
// instruction, and gives the same bits.
//
// On x86 this is assembly for two reasons: the rest of the build must not need VNNI, and GCC would
// load the operands again for each product, and move the sums from register to register.
template <bool Vnni>
DF_INLINE Pairs add_pairs(Pairs sum, Pairs factors, Pairs across) {
#if defined(DF_AVX2)
  if constexpr (Vnni) {
    asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(factors), "v"(across));
  } else {
    Pairs products;
    asm("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0"
        : "+v"(sum), "=&v"(products)
        : "v"(factors), "v"(across));
  }
#elif defined(DF_NEON)
  const int16x4_t pair = vget_low_s16(int16x8_t(factors));
  const int32x4_t first = vmlal_lane_s16(int32x4_t(sum), vmovn_s32(int32x4_t(across)), pair, 0);
  sum = Pairs(vmlal_lane_s16(first, vshrn_n_s32(int32x4_t(across), 16), pair, 1));
#else
  const auto high = [](Pairs v) DF_LAMBDA { return Pairs(Ints(v) >> 16); };
  sum += high(factors << 16) * high(across << 16) + high(factors) * high(across);
#endif
  return sum;
}

// Does that for a line of a block. On a Zen 3, two products and then two sums are a tenth faster
// than one of each in turn. The second product takes the factors' register, since none is free.
template <bool Vnni, int Vecs>
DF_INLINE void add_pairs(Pairs (&sums)[Vecs], Pairs factors, const Pairs (&across)[Vecs]) {
#if defined(DF_AVX2)
  if constexpr (!Vnni && Vecs == 2) {
    Pairs products;
    asm("vpmaddwd %4, %3, %2\n\tvpmaddwd %5, %3, %3\n\tvpaddd %2, %0, %0\n\tvpaddd %3, %1, %1"
        : "+&v"(sums[0]), "+&v"(sums[1]), "=&v"(products), "+&v"(factors)
        : "v"(across[0]), "v"(across[1]));
    return;
  }
#endif
  DF_UNROLL for (int v = 0; v < Vecs; ++v) sums[v] = add_pairs<Vnni>(sums[v], factors, across[v]);
}

template <class Body>
DF_INLINE void with_vnni(const Body& body) {
#if defined(DF_AVX512)
  with_flag(__builtin_cpu_supports("avx512vnni"), body);
#else
  body(std::false_type{});
#endif
}

// Is RegisterBlock's counterpart for integers.
template <int Lines, int Vecs, bool Vnni>
struct IntegerBlock {
  Pairs sum[Lines][Vecs] = {};

  // sum[line][channel] += left[line * stride] . *right(channel)
  template <class Right>
  DF_INLINE void add_outer_product(const Pair* left, Index stride, const Right& right) {
    Pairs across[Vecs];
    DF_UNROLL for (int v = 0; v < Vecs; ++v) across[v] = load_pairs(right(v * kLanes));
    DF_UNROLL for (int line = 0; line < Lines; ++line) {
      add_pairs<Vnni>(sum[line], left[line * stride] + Pairs{}, across);
    }
  }

  // Calls write(line, channel, value) with each sum as a float, times the vectors
  // line_step(line) and channel_steps(channel). `write` must not add to the value: the compiler
  // would fuse that in some places of a block only, and a channel's place depends on the threads.
  template <class LineStep, class ChannelSteps, class Write>
  DF_INLINE void finish(const LineStep& line_step, const ChannelSteps& channel_steps,
                        const Write& write) {
    Vec across[Vecs];
    DF_UNROLL for (int v = 0; v < Vecs; ++v) across[v] = channel_steps(v * kLanes);
    DF_UNROLL for (int line = 0; line < Lines; ++line) {
      const Vec step = line_step(line);
      DF_UNROLL for (int v = 0; v < Vecs; ++v) {
        const Vec value = __builtin_convertvector(Ints(sum[line][v]), Vec);
        write(line, v * kLanes, value * step * across[v]);
      }
    }
  }
};

}  // namespace df
