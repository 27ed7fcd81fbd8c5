// The error at a layer's convolution, formed as it is loaded. No tensor ever holds it.
//
//   error = unpool([h > 0] (pull h + inverse_std (messages - (S1 + S2 normalised h) / n)))
//
// The pull is one factor for a row or, in the anchored form, one for each cell and channel.
// The last term is the gradient through the statistics. It reaches only the n values that they were
// taken over, and S1, S2 are the senders' sums of message and of message * normalised h.
#pragma once

#include "call/checks.h"
#include "stages/normalise.h"

namespace df {

class JoinedError {
 public:
  JoinedError(const Error& error, const LayerShape& shape, const Chunk& chunk, Call& call);

  // Fills its tables. Call it once the scratch memory exists.
  void start() const;

  // The row in an image's live slot, or -1 where an earlier slot has that row already.
  Index live_row(Index image, Index slot) const;

  // The error under a window of pixels: window[y][x][channel], zero outside the map. With `unpool`
  // the window is on the convolution's grid; without it, on the grid of h.
  void load(Index image, Index row, Range lines, Range columns, Range channels, bool unpool,
            float* window) const;

  // With one row an image: the lines of h and of the first message that lie under `tiles`.
  std::array<Upcoming, 2> under(const Tiles& grid, Range tiles) const;

 private:
  struct Terms;
  template <bool Unpool, bool Received, bool ByCell>
  void fill(const Terms& terms, Range lines, Range columns, Range channels, float* window) const;

  const Error& error_;
  const LayerShape& shape_;
  const Chunk& chunk_;
  float* through_statistics_;  // (groups + 1, 2, channels): S1 / n and S2 / n; last, zeros
  Index* cell_offsets_;        // into an image's pulls: of each line, then of each column
};

}  // namespace df
