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

// Loads one row of a micro-batch.
class RowLoader {
 public:
  RowLoader(const Geometry& geometry, const MicroBatch& micro_batch, const Input& input,
            Index image, Index row);

  // Writes the patch under the convolution's output pixel (y, x).
  void load_patch(const Patch& patch, Index y, Index x, float* to) const;
  // Writes some columns of line y as [column][channel], with zeros outside the map.
  void load_line(Index y, Range columns, Range channels, float* to) const;

 private:
  void load_planes(const Patch& patch, Index top, Index left, float* to) const;

  const Geometry& geometry_;
  const Input& input_;
  const float *x_, *embedding_, *statistics_;
};

// Numbers the pixels of the convolution's grid, such that the inputs of a pool are neighbours.
struct Positions {
  const Geometry& geometry;
  const Index corners = Index(1) << (geometry.pool_down() + geometry.pool);
  const Index per_row = geometry.out_pixels() * corners;

  struct Place {
    Index row, y, x;
  };

  Place operator[](Index position) const {
    const Index row = position / per_row, rest = position - row * per_row;
    const Index pixel = rest >> (corners >> 1), corner = rest & (corners - 1);
    const Index line = pixel / geometry.out_width(), column = pixel - line * geometry.out_width();
    return {row, (line << geometry.pool_down()) + (corner >> 1),
            (column << geometry.pool) + (corner & 1)};
  }
};

}  // namespace df
