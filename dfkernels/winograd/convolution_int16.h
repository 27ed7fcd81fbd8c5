// Takes the forward and feedback kernels' products in 16-bit integers.
//
// A tile's spectrum is rounded while it is still in the L1 cache, with a step for each point. Only
// the integers wait in the L2 cache for the products.
#pragma once

#include "winograd/packed.h"
#include "winograd/prefetch.h"
#include "winograd/tile_order.h"

namespace df {

// Holds the spectra of a block of tiles as integers.
struct RoundedTiles {
  static constexpr Index kSteps = round_up(kPoints, kLine);

  Index channels, tiles;
  Pair* pairs;   // [point][tile][channel / 2]
  float* steps;  // [tile][point], in lines of kSteps

  Index tile_size() const { return round_up(channels / 2, kLanes); }
  // An odd number of lines puts the 36 points on different cache sets.
  Index point_size() const { return round_up(tiles * tile_size(), kLine) | kLine; }
  Index size() const { return kPoints * point_size(); }

  void put(Index tile, const float* spectrum) const;

  // Writes the spectra of some output channels, with the tiles `stride` apart. They lack the
  // weights' steps.
  void multiply(const TileOrder& order, const Packed& packed, Range outs, float* spectra,
                Index stride, Prefetches& prefetches) const;
};

}  // namespace df
