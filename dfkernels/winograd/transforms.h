// Winograd's F(4x4, 3x3) (Lavin and Gray, 2016): 36 products give a 4x4 tile, where direct
// convolution needs 144.
//
//   output  Y = At [ (G g Gt) * (Bt d B) ] A
//   weights dg = Gt [ sum over tiles of (A dY At) * (Bt d B) ] G
//
// The interpolation points are 0, +-a, +-b and infinity. With fused multiply-adds any points cost
// the same, and these round several times less than the usual 1 and 2.
#pragma once

#include "machine/vector.h"

namespace df {

constexpr int kTile = 4, kPatch = 6, kPoints = kPatch * kPatch;

// A tile's transform is a "spectrum": [line of channels][slot][16 channels]. A transform then walks
// memory in order. The slot to spare lets a product overwrite the point consumed before it, so
// that input and output share their memory, and it spreads a point's lines over all cache sets.
constexpr Index kSpectrumLine = (kPoints + 1) * kLine;

constexpr Index spectrum_size(Index channels) { return channels / kLine * kSpectrumLine; }
constexpr Index spectrum_offset(Index channel) {
  return std::size_t(channel) / kLine * kSpectrumLine + std::size_t(channel) % kLine;
}

// Describes the tiles that cover some rows of height x width pixels.
struct Tiles {
  Index down, across;
  bool short_down, short_across;  // the last tiles reach past the map

  struct Place {
    Index row, y, x;
  };

  Tiles(Index height, Index width)
      : down(ceil_div(height, kTile)),
        across(ceil_div(width, kTile)),
        short_down(height % kTile),
        short_across(width % kTile) {}
  Index per_row() const { return down * across; }
  Place operator[](Index tile) const {
    const Index row = tile / per_row();
    const auto rest = std::uint32_t(tile - row * per_row()), width = std::uint32_t(across);
    return {row, rest / width * kTile, rest % width * kTile};
  }
};

namespace winograd {

constexpr float a = 0.625f, a2 = a * a, a3 = a2 * a;
constexpr float b = 1.5f, b2 = b * b, b3 = b2 * b;
// One over the product of a point's distances to the other finite points.
constexpr float g0 = 1 / (a2 * b2), ga = 1 / (2 * a2 * (a2 - b2)), gb = 1 / (2 * b2 * (b2 - a2));

struct Bt {
  static constexpr int kIn = 6, kOut = 6;
  static DF_INLINE void apply(const Vec* d, Vec* t) {
    const Vec even_a = d[4] - b2 * d[2], odd_a = d[3] - b2 * d[1];
    const Vec even_b = d[4] - a2 * d[2], odd_b = d[3] - a2 * d[1];
    t[0] = (d[4] - (a2 + b2) * d[2]) + a2 * b2 * d[0];
    t[1] = even_a + a * odd_a, t[2] = even_a - a * odd_a;
    t[3] = even_b + b * odd_b, t[4] = even_b - b * odd_b;
    t[5] = (d[5] - (a2 + b2) * d[3]) + a2 * b2 * d[1];
  }
};

struct At {
  static constexpr int kIn = 6, kOut = 4;
  static DF_INLINE void apply(const Vec* m, Vec* y) {
    const Vec even_a = m[1] + m[2], odd_a = m[1] - m[2], even_b = m[3] + m[4], odd_b = m[3] - m[4];
    y[0] = m[0] + even_a + even_b;
    y[1] = a * odd_a + b * odd_b;
    y[2] = a2 * even_a + b2 * even_b;
    y[3] = (m[5] + a3 * odd_a) + b3 * odd_b;
  }
};

struct A {
  static constexpr int kIn = 4, kOut = 6;
  static DF_INLINE void apply(const Vec* y, Vec* m) {
    const Vec even_a = y[0] + a2 * y[2], odd_a = y[1] + a2 * y[3];
    const Vec even_b = y[0] + b2 * y[2], odd_b = y[1] + b2 * y[3];
    m[0] = y[0], m[5] = y[3];
    m[1] = even_a + a * odd_a, m[2] = even_a - a * odd_a;
    m[3] = even_b + b * odd_b, m[4] = even_b - b * odd_b;
  }
};

struct G {
  static constexpr int kIn = 3, kOut = 6;
  static DF_INLINE void apply(const Vec* g, Vec* u) {
    const Vec even_a = ga * (g[0] + a2 * g[2]), even_b = gb * (g[0] + b2 * g[2]);
    u[0] = g0 * g[0], u[5] = g[2];
    u[1] = even_a + ga * a * g[1], u[2] = even_a - ga * a * g[1];
    u[3] = even_b + gb * b * g[1], u[4] = even_b - gb * b * g[1];
  }
};

struct Gt {
  static constexpr int kIn = 6, kOut = 3;
  static DF_INLINE void apply(const Vec* u, Vec* g) {
    const Vec even_a = ga * (u[1] + u[2]), even_b = gb * (u[3] + u[4]);
    g[0] = g0 * u[0] + even_a + even_b;
    g[1] = ga * a * (u[1] - u[2]) + gb * b * (u[3] - u[4]);
    g[2] = (u[5] + a2 * even_a) + b2 * even_b;
  }
};

// Applies Matrix down the columns of read(y, x), then along the lines, into write(y, x, value).
template <class Matrix, class Read, class Write>
DF_INLINE void transform(const Read& read, const Write& write) {
  constexpr int kIn = Matrix::kIn, kOut = Matrix::kOut;
  Vec half[kOut][kIn], in[kIn], out[kOut];
  DF_UNROLL for (int x = 0; x < kIn; ++x) {
    DF_UNROLL for (int y = 0; y < kIn; ++y) in[y] = read(y, x);
    Matrix::apply(in, out);
    DF_UNROLL for (int y = 0; y < kOut; ++y) half[y][x] = out[y];
  }
  DF_UNROLL for (int y = 0; y < kOut; ++y) {
    Matrix::apply(half[y], out);
    DF_UNROLL for (int x = 0; x < kOut; ++x) write(y, x, out[x]);
  }
}

// Turns a vector of a spectrum's channels back into a tile, a line at a time.
class Inverse {
 public:
  DF_INLINE explicit Inverse(const float* spectrum) {
#pragma GCC unroll 1  // or GCC would mix the columns, and spill them
    for (int x = 0; x < kPatch; ++x) {
      Vec column[kPatch];
      DF_UNROLL for (int y = 0; y < kPatch; ++y) column[y] =
          load(spectrum + (y * kPatch + x) * kLine);
      At::apply(column, half_[x]);
    }
  }

  DF_INLINE void line(Index y, Vec (&pixels)[kTile]) const {
    Vec in[kPatch];
    DF_UNROLL for (int x = 0; x < kPatch; ++x) in[x] = half_[x][y];
    At::apply(in, pixels);
  }

 private:
  Vec half_[kPatch][kTile];
};

}  // namespace winograd
}  // namespace df
