// Finds which tiles of a block each Winograd point needs.
//
// The point at infinity bears only on a tile's last line or column. Where that lies past the map,
// 6 or 11 of the tile's 36 products can be left out: a sixth of all the work on a 7x7 map. A
// block's spectra are placed so that the tiles which a point does need are neighbours:
//
//   [short down] [whole] [short across] [short both ways]
#pragma once

#include <algorithm>

#include "winograd/transforms.h"

namespace df {

class TileOrder {
 public:
  static constexpr Index kMostTiles = 96;

  TileOrder(const Tiles& grid, Range tiles) : first_(tiles.begin) {
    std::uint8_t kinds[kMostTiles];
    Index counts[4] = {}, y = grid[first_].y / kTile, x = grid[first_].x / kTile;
    for (Index t = 0; t < tiles.size(); ++t) {
      const bool last_line = y == grid.down - 1, last_column = x == grid.across - 1;
      const bool down = grid.short_down && last_line, across = grid.short_across && last_column;
      kinds[t] = across ? 2 + down : 1 - down;
      places_[t] = counts[kinds[t]]++;
      x = last_column ? 0 : x + 1;
      if (last_column) y = last_line ? 0 : y + 1;
    }
    for (int kind = 0; kind < 4; ++kind) starts_[kind + 1] = starts_[kind] + counts[kind];
    for (Index t = 0; t < tiles.size(); ++t) places_[t] += starts_[kinds[t]];
  }

  Index place(Index tile) const { return places_[tile - first_]; }

  Range places_needing(Index point) const {
    const bool down = point / kPatch == kPatch - 1, across = point % kPatch == kPatch - 1;
    return {starts_[down], starts_[across ? 2 : down ? 3 : 4]};
  }

 private:
  const Index first_;
  Index starts_[5] = {};
  std::uint8_t places_[kMostTiles];
};

// Calls body(these tiles, the next ones) on equal batches of up to `most` tiles, and at least once.
template <class Body>
void for_batches(Range tiles, Index most, const Body& body) {
  const Index batches = std::max<Index>(ceil_div(tiles.size(), most), 1);
  const auto start = [&](Index batch) {
    return tiles.begin + tiles.size() * std::min(batch, batches) / batches;
  };
  for (Index batch = 0; batch < batches; ++batch) {
    body(Range{start(batch), start(batch + 1)}, Range{start(batch + 1), start(batch + 2)});
  }
}

}  // namespace df
