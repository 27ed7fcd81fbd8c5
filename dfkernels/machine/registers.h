// Defines the register block at the heart of every matrix product.
#pragma once

#include "machine/vector.h"

namespace df {

// Six lines of four vectors fill 24 of 32 registers; six of two fill 12 of 16. The rest hold
// operands, and either way there are enough independent sums to hide a multiply-add's latency.
// NEON keeps a vector of factors for each line too, which leaves room for five lines.
constexpr int kBlockLines = kMultipliesByLane ? 5 : 6, kBlockVecs = kRegisters / 8;
constexpr Index kPanel = kBlockVecs * kLanes;  // output channels in a register block
// Scratch is reserved for this many, so that every build of an exported learner needs the same.
constexpr Index kWidestPanel = kPanel > kLine ? kPanel : kLine;

// Keeps a vector whole, where the compiler would load its lanes one by one.
DF_INLINE void keep([[maybe_unused]] Vec& vector) {
#if defined(DF_NEON)
  asm("" : "+w"(vector));
#endif
}

template <int Lines, int Vecs>
struct RegisterBlock {
  Vec sum[Lines][Vecs];

  // Starts from zero, or resumes from where(line, channel).
  template <class Where>
  DF_INLINE RegisterBlock(bool resume, const Where& where) {
    if (resume) {
      each([&](Vec& value, int line, int channel)
               DF_LAMBDA { value = load(where(line, channel)); });
    } else {
      each([](Vec& value, int, int) DF_LAMBDA { value = Vec{}; });
    }
  }

  // sum[line][channel] += *left(line) * *right(channel)
  template <class Left, class Right>
  DF_INLINE void add_outer_product(const Left& left, const Right& right) {
    Vec across[Vecs];
    DF_UNROLL for (int v = 0; v < Vecs; ++v) across[v] = load(right(v * kLanes));
    DF_UNROLL for (int line = 0; line < Lines; ++line) {
      const Vec factor = broadcast(*left(line));
      DF_UNROLL for (int v = 0; v < Vecs; ++v) sum[line][v] += factor * across[v];
    }
  }

  // Does the same, for lines whose factors are neighbours in memory.
  template <class Right>
  DF_INLINE void add_outer_product_of(const float* left, const Right& right) {
    if constexpr (kMultipliesByLane && Lines >= kLanes) {
      Vec across[Vecs], factors = load(left), last = load(left + Lines - kLanes);
      keep(factors), keep(last);
      DF_UNROLL for (int v = 0; v < Vecs; ++v) across[v] = load(right(v * kLanes));
      DF_UNROLL for (int line = 0; line < Lines; ++line) {
        const Vec factor = broadcast(line < kLanes ? factors[line % kLanes]
                                                   : last[(line + 2 * kLanes - Lines) % kLanes]);
        DF_UNROLL for (int v = 0; v < Vecs; ++v) sum[line][v] += factor * across[v];
      }
    } else {
      add_outer_product([&](int line) DF_LAMBDA { return left + line; }, right);
    }
  }

  // One product for each lane: sum[line][channel] += left(line)[k] * right[k][channel]
  template <class Left>
  DF_INLINE void add_products_by_lane(const Left& left, const float* right) {
    Vec factors[Lines];
    DF_UNROLL for (int line = 0; line < Lines; ++line) factors[line] = load(left(line)),
                                                       keep(factors[line]);
    DF_UNROLL for (int k = 0; k < kLanes; ++k) {
      Vec across[Vecs];
      DF_UNROLL for (int v = 0; v < Vecs; ++v) across[v] = load(right + (k * Vecs + v) * kLanes);
      DF_UNROLL for (int line = 0; line < Lines; ++line) {
        DF_UNROLL for (int v = 0; v < Vecs; ++v) sum[line][v] +=
            broadcast(factors[line][k]) * across[v];
      }
    }
  }

  template <class Where>
  DF_INLINE void save(const Where& where) {
    each([&](Vec& value, int line, int channel) DF_LAMBDA { store(where(line, channel), value); });
  }

  template <class Body>
  DF_INLINE void each(const Body& body) {
    DF_UNROLL for (int line = 0; line < Lines; ++line) {
      DF_UNROLL for (int v = 0; v < Vecs; ++v) body(sum[line][v], line, v * kLanes);
    }
  }
};

// Hides a pointer's value from the compiler, which would otherwise work out a block's 24 addresses
// before the loop, and spill them.
DF_INLINE void forget(float*& pointer) { asm volatile("" : "+r"(pointer)); }

// Calls body(lines, vecs) with the shape of a register block as compile-time constants.
template <int MostLines = kBlockLines, class Body>
DF_INLINE void with_block(Index lines, Index channels, const Body& body) {
  with_constant<kBlockVecs>(channels / kLanes, [&](auto vecs) DF_LAMBDA {
    with_constant<MostLines>(lines, [&](auto count) DF_LAMBDA { body(count, vecs); });
  });
}

}  // namespace df
