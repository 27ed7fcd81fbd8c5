// Moves one layer's weight by Muon, along the direction X that the update kernel has left.
//
// Reads    X, as a (C_out, taps C_in) matrix
// Writes   the weight
// Never in memory: the orthogonal direction
//
// Newton-Schulz multiplies X from the left by polynomials in X X', so it runs on that small square
// matrix alone. All such polynomials are symmetric, so only their lower triangles are computed.
#include <cmath>

#include "call/call.h"
#include "call/checks.h"
#include "machine/product.h"

namespace df {
namespace {

// These are the constants of python/dfkernels/method/muon.py.
constexpr int kSteps = 3;
constexpr float kA = 3.4445f, kB = -4.7750f, kC = 2.0315f, kTiny = 1e-30f;

class Symmetric {
 public:
  Symmetric(Index side, Call& call)
      : call_(&call),
        side_(side),
        stride_(round_up(side, kLine) | kLine),
        data_(call.scratch(side * stride_)) {}

  operator Matrix() const { return {data_, side_, side_, stride_}; }
  float& operator()(Index i, Index j) const { return data_[i * stride_ + j]; }

  // Sets this to scale * left right, which must be symmetric.
  void multiply(const Matrix& left, const Matrix& right, float scale = 1) const {
    const Index tiles = ceil_div(side_, ProductTile::kSide);
    call_->parallel_for(tiles * (tiles + 1) / 2, [&](Index across, int) {
      Index down = 0;
      while (across > down) across -= ++down;
      ProductTile tile(left, right, down, across);
      for (auto& line : tile.sums) {
        for (float& sum : line) sum *= scale;
      }
      const auto [lines, columns] = std::pair(tile.lines, tile.columns);
      for (Index i = 0; i < lines.size(); ++i) {
        std::copy_n(tile.sums[i], columns.size(), &(*this)(lines.begin + i, columns.begin));
      }
      if (across == down) return;
      transpose(tile.sums[0], ProductTile::kSide, &(*this)(columns.begin, lines.begin), stride_,
                lines.size(), columns.size());
    });
  }

 private:
  const Call* call_;
  Index side_, stride_;
  float* data_;
};

void muon(const Parameters& op, Call& call) {
  check(op);
  const ParameterState& weight = op.weight;
  check("direction", weight.direction, {weight.value.count});
  if (op.step_state.fault[0]) return;
  const Index side = op.geometry.out_channels, length = op.geometry.filter_size();
  Symmetric gram(side, call), factor(side, call), total(side, call), spare(side, call);
  call.start();

  const Matrix x{weight.direction.data, side, length, length};
  gram.multiply(x, x.transposed());
  float squared_norm = kTiny;
  for (Index i = 0; i < side; ++i) squared_norm += gram(i, i);
  const float inverse = 1 / squared_norm;
  for (Index i = 0; i < side; ++i) {
    for (Index j = 0; j < side; ++j) gram(i, j) *= inverse;
  }
  for (int step = 0; step < kSteps; ++step) {
    const Symmetric& next = step ? factor : total;
    next.multiply(gram, gram, kC);
    for (Index i = 0; i < side; ++i) {
      for (Index j = 0; j < side; ++j) next(i, j) += kB * gram(i, j);
      next(i, i) += kA;
    }
    if (step) spare.multiply(factor, total), std::swap(spare, total);
    if (step + 1 < kSteps) spare.multiply(next, gram), gram.multiply(spare, next);
  }

  const float rate = op.step_state.rate[2] * float(weight.lr_scale);
  const float keep = 1 - rate * float(weight.decay), share = rate * std::sqrt(inverse);
  const Index down = ceil_div(side, ProductTile::kSide);
  call.parallel_for(down * ceil_div(length, ProductTile::kSide), [&](Index task, int) {
    const ProductTile tile(total, x, task % down, task / down);
    for (Index i = 0; i < tile.lines.size(); ++i) {
      float* values = &weight.value[(tile.lines.begin + i) * length + tile.columns.begin];
      for (Index j = 0; j < tile.columns.size(); ++j) {
        values[j] = keep * values[j] - share * tile.sums[i][j];
      }
    }
  });
}

}  // namespace
}  // namespace df

df::Index df_muon(const df::Parameters* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::muon);
}
