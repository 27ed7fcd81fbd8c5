// Loads a convolution's input through its prologue: as patches, which are the lines of an im2col
// matrix, or as padded lines of the map.
#pragma once

#include "fusion/activation.h"
#include "fusion/normalise.h"

namespace df {

// Describes a patch of some input channels. It is [tap][channel], or if planar [channel][tap].
struct Patch {
  const Geometry& geometry;
  Range channels;

  Index values() const { return geometry.taps() * channels.size(); }
  Index size() const { return round_up(values(), kLine); }  // with zeros at its end
  // A load may write a vector past the end. The odd line also spreads patches over the cache sets.
  Index stride() const { return (size() + kLine) | kLine; }
  // Returns where the patch has the value that meets a filter's weight of this number.
  Index place_of(Index weight) const {
    const Index taps = geometry.taps(), within = weight - channels.begin * taps;
    return geometry.planar ? within : within % taps * channels.size() + within / taps;
  }
};

// Is `count` pixels of a line, `step` apart.
struct Run {
  Index first, count, step = 1;
};

// Loads one row of a micro-batch.
class RowLoader {
 public:
  RowLoader(const Geometry& geometry, const MicroBatch& micro_batch, const Input& input,
            Index image, Index row);

  // Writes the patches under some pixels of the convolution's output line y.
  void load_patches(const Patch& patch, Index y, Run pixels, float* to, Index to_stride) const;
  // Writes some pixels of the input's line y, with zeros outside the map.
  void load_line(Index y, Run pixels, Range channels, float* to, Index to_stride) const;

 private:
  void load_planes(const Patch& patch, Index top, Run lefts, float* to, Index to_stride) const;

  const Geometry& geometry_;
  const Input& input_;
  const float *x_, *embedding_, *statistics_;
};

// Calls body(row, y, columns, done) on each piece of a line among some pixels of (rows, height,
// width). `done` pixels come before that piece.
template <class Body>
DF_INLINE void for_lines(Range pixels, Index height, Index width, const Body& body) {
  Index x = pixels.begin % width, y = pixels.begin / width % height;
  for (Index row = pixels.begin / (width * height), done = 0; done < pixels.size(); x = 0) {
    const Range columns{x, std::min(width, x + pixels.size() - done)};
    body(row, y, columns, done);
    done += columns.size();
    if (++y == height) y = 0, ++row;
  }
}

}  // namespace df
