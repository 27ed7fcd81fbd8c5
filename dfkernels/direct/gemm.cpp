#include "direct/gemm.h"

namespace df {
namespace {

// A task's left operand takes this much, which is a third of the smallest L2 cache that we expect.
constexpr Index kLeftBytes = 160 << 10;

// Points to a left operand, whose factors lie `line` apart across a block and `step` apart along a
// sum, and to a right operand as [k][kPanel].
template <class T>
struct Operands {
  const T* left;
  Index line, step;
  const T* right;
  Index depth;
};

// Holds where a block's sums go, and what their integers stand for.
struct Target {
  float* sums;
  Index stride;
  bool resume;
  const float *line_steps, *column_steps;
};

template <int Lines, int Vecs, bool Vnni>
__attribute__((noinline)) void multiply_block(Operands<float> in, const Target& out) {
  float* sums = out.sums;
  const auto result = [&](int line, int c) DF_LAMBDA { return sums + line * out.stride + c; };
  RegisterBlock<Lines, Vecs> block(false, result);
  _Pragma("GCC unroll 4") for (Index k = 0; k < in.depth;
                               ++k, in.left += in.step, in.right += kPanel) {
    block.add_outer_product([&](int line) DF_LAMBDA { return in.left + line * in.line; },
                            [&](int c) DF_LAMBDA { return in.right + c; });
  }
  forget(sums);
  if (out.resume)
    block.each([&](Vec& sum, int line, int c) DF_LAMBDA { sum += load(result(line, c)); });
  block.save(result);
}

template <int Lines, int Vecs, bool Vnni>
__attribute__((noinline)) void multiply_block(Operands<Pair> in, const Target& out) {
  IntegerBlock<Lines, Vecs, Vnni> block;
  _Pragma("GCC unroll 4") for (Index k = 0; k < in.depth;
                               ++k, in.left += in.step, in.right += kPanel) {
    block.add_outer_product(in.left, in.line, [&](int c) DF_LAMBDA { return in.right + c; });
  }
  float* sums = out.sums;
  forget(sums);
  const Index stride = out.stride;
  const bool resume = out.resume;
  block.finish([&](int line) DF_LAMBDA { return broadcast(out.line_steps[line]); },
               [&](int c) DF_LAMBDA { return load(out.column_steps + c); },
               [&](int line, int c, Vec value) DF_LAMBDA {
                 float* sum = sums + line * stride + c;
                 store(sum, resume ? load(sum) + value : value);
               });
}

// Multiplies all the lines of a left operand by one panel, which stays in the L1 cache if it can.
template <class T>
void multiply_panel(Operands<T> in, Index lines, Index columns, Target out) {
  const auto run = [&](auto vnni) DF_LAMBDA {
    while (lines > 0) {
      // A block of one or two lines would wait on its own sums, so the last two blocks are alike.
      const Index count = lines > kBlockLines && lines < 2 * kBlockLines
                              ? ceil_div(lines, 2)
                              : std::min<Index>(lines, kBlockLines);
      with_block(count, columns, [&](auto block_lines, auto vecs) DF_LAMBDA {
        multiply_block<block_lines, vecs, decltype(vnni)::value>(in, out);
      });
      lines -= count, in.left += count * in.line;
      out.sums += count * out.stride, out.line_steps += count;
    }
  };
  if constexpr (std::is_same_v<T, Pair>) {
    with_vnni(run);
  } else {
    run(std::false_type{});
  }
}

// Rounds each column of from[count][stride] as one vector, to to[count / 2][to_stride].
void round_columns(const float* from, Index stride, Index count, Index columns, float* steps,
                   Pair* to, Index to_stride) {
  for_channels(columns, [&](Index c, auto vecs) DF_LAMBDA {
    constexpr int kVecs = decltype(vecs)::value;
    Vec factors[kVecs] = {};
    for (const float* p = from + c; p < from + count * stride; p += stride) {
      DF_UNROLL for (int v = 0; v < kVecs; ++v) {
        const Vec value = load(p + v * kLanes);
        factors[v] += value * value;
      }
    }
    DF_UNROLL for (int v = 0; v < kVecs; ++v) {
      const Vec step = step_for(factors[v], count);
      store(steps + c + v * kLanes, step), factors[v] = 1 / step;
    }
    for (Index k = 0; k < count; k += 2) {
      const float* p = from + k * stride + c;
      DF_UNROLL for (int v = 0; v < kVecs; ++v) {
        const Vec second = k + 1 < count ? load(p + stride + v * kLanes) * factors[v] : Vec{};
        store_pairs(to + k / 2 * to_stride + c + v * kLanes, load(p + v * kLanes) * factors[v],
                    second);
      }
    }
  });
}

}  // namespace

Gemm::Gemm(Call& call, Index depth, Index columns, Index sections)
    : call_(call),
      int16_(call.product() == Product::kInt16),
      depth_(depth),
      columns_(columns),
      sections_(sections),
      panels_(ceil_div(columns, kPanel)),
      panel_size_((depth >> int16_) * kPanel),
      stride_((depth + kLine) | kLine),
      pair_stride_(round_up(depth / 2, kLine) | kLine),
      pixels_(std::clamp<Index>((kLeftBytes << int16_) / (4 * depth) / 12 * 12, 24, kMostPixels)),
      packed_(call.scratch(sections * panels_ * panel_size_)),
      column_steps_(call.scratch(sections * panels_ * kPanel)),
      unrounded_(call.scratch_per_thread(int16_ * depth * kPanel)),
      left_(call.scratch_per_thread((int16_ ? 1 : pixels_) * stride_)),
      pixel_steps_(call.scratch_per_thread(kMostPixels)),
      products_(call.scratch_per_thread(kMostPixels * kColumns)),
      pairs_(call.scratch_per_thread<Pair>(int16_ * pixels_ * pair_stride_)) {}

void Gemm::round_panel(Index panel, const float* values) const {
  const Index width = std::min(kPanel, columns_ - panel % panels_ * kPanel);
  round_columns(values, kPanel, depth_, width, column_steps_ + panel * kPanel,
                reinterpret_cast<Pair*>(packed_ + panel * panel_size_), kPanel);
}

void Gemm::round_pixel(Index pixel, int thread) const {
  float* values = left_[thread];
  const Index depth = round_up(depth_, 2 * kLanes);
  if (depth > depth_) store(values + depth_, Vec{});
  Vec first{}, second{};
  for (Index k = 0; k < depth; k += 2 * kLanes) {
    const Vec a = load(values + k), b = load(values + k + kLanes);
    first += a * a, second += b * b;
  }
  const float step = step_for(broadcast(sum_lanes(first + second)), depth_)[0], factor = 1 / step;
  pixel_steps_[thread][pixel] = step;
  Pair* to = pairs_[thread] + pixel * pair_stride_;
  for (Index k = 0; k < depth; k += 2 * kLanes) {
    store_rounded(to + k / 2, load(values + k) * factor, load(values + k + kLanes) * factor);
  }
}

const float* Gemm::multiply(Index pixels, Index section, Range columns, int thread) const {
  for (Index c = columns.begin; c < columns.end; c += kPanel) {
    const Index panel = section * panels_ + c / kPanel, width = std::min(kPanel, columns.end - c);
    const float* right = packed_ + panel * panel_size_;
    const Target out{products_[thread] + c - columns.begin, kColumns, false, pixel_steps_[thread],
                     column_steps_ + panel * kPanel};
    if (int16_) {
      const Pair* pairs = reinterpret_cast<const Pair*>(right);
      multiply_panel<Pair>({pairs_[thread], pair_stride_, 1, pairs, depth_ / 2}, pixels, width,
                           out);
    } else {
      multiply_panel<float>({left_[thread], stride_, 1, right, depth_}, pixels, width, out);
    }
  }
  return products_[thread];
}

Correlation::Correlation(Call& call, Index stride, Index most_columns)
    : int16_(call.product() == Product::kInt16),
      stride_(stride),
      pixels_(std::clamp<Index>(kLeftBytes / (4 * stride) / 16 * 16, 32, 128)),
      left_(call.scratch_per_thread(pixels_ * stride)),
      right_(call.scratch_per_thread(pixels_ * most_columns)),
      steps_(call.scratch_per_thread(stride + kPanel)),
      packed_left_(call.scratch_per_thread<Pair>(int16_ * pixels_ / 2 * stride)),
      packed_right_(call.scratch_per_thread<Pair>(pixels_ * kPanel)) {}

void Correlation::add(Index pixels, Index lines, Index columns, bool resume, float* sums,
                      int thread) const {
  float *line_steps = steps_[thread], *column_steps = line_steps + stride_;
  Pair *pairs = packed_left_[thread], *panel = packed_right_[thread];
  if (int16_) round_columns(left_[thread], stride_, pixels, lines, line_steps, pairs, stride_);
  for (Index c = 0; c < columns; c += kPanel) {
    const Index width = std::min(kPanel, columns - c);
    const float* right = right_[thread] + c;
    const Target out{sums + c, columns, resume, line_steps, column_steps};
    if (int16_) {
      round_columns(right, columns, pixels, width, column_steps, panel, kPanel);
      multiply_panel<Pair>({pairs, 1, stride_, panel, ceil_div(pixels, 2)}, lines, width, out);
      continue;
    }
    float* floats = reinterpret_cast<float*>(panel);
    for (Index p = 0; p < pixels; ++p) {
      for (Index v = 0; v < width; v += kLanes) {
        store(floats + p * kPanel + v, load(right + p * columns + v));
      }
    }
    multiply_panel<float>({left_[thread], 1, stride_, floats, pixels}, lines, width, out);
  }
}

}  // namespace df
