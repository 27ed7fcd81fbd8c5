// Lets the products, which leave the memory bus idle, fetch what the transforms will soon touch.
#pragma once

#include <algorithm>
#include <array>

#include "winograd/transforms.h"

namespace df {

struct PrefetchRange {
  const float *begin = nullptr, *end = nullptr;
};
using Prefetches = std::array<PrefetchRange, 3>;

// Hands out the next `size` floats to prefetch, or null when they are used up.
DF_INLINE const float* take(PrefetchRange& range, Index size) {
  return range.end - range.begin < size ? nullptr : (range.begin += size) - size;
}

// Returns the first range that has `size` floats left, or else the last.
DF_INLINE PrefetchRange& first_with(Prefetches& ranges, Index size) {
  PrefetchRange* range = ranges.data();
  while (range != &ranges.back() && range->end - range->begin < size) ++range;
  return *range;
}

// Returns the lines of a (rows, height, width, channels) tensor under `tiles`, each `side` pixels
// high.
inline PrefetchRange lines_under(const float* tensor, const Tiles& grid, Range tiles, Index side,
                                 Index height, Index line_size) {
  const auto line = [&](Index tile, Index below) {
    const Tiles::Place place = grid[tile];
    return tensor +
           (place.row * height + std::min(place.y / kTile * side + below, height)) * line_size;
  };
  return {line(tiles.begin, 0), line(tiles.end - 1, side)};
}

}  // namespace df
