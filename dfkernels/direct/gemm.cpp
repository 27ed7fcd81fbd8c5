#include "direct/gemm.h"

namespace df {
namespace {

// A task's left operand takes this much, which is a third of the smallest L2 cache that we expect.
constexpr Index kLeftBytes = 160 << 10;
constexpr Index kStagedFloats = 4 << 10;  // that wait to be rounded, in the L1 cache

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
DF_INLINE void multiply_block(Operands<float> in, const Target& out) {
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
DF_INLINE void multiply_block(Operands<Pair> in, const Target& out) {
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

template <int Lines, int Vecs, bool Vnni, class T>
__attribute__((noinline)) void multiply_blocks(Index count, Operands<T>& in, Target& out,
                                               Prefetcher& prefetcher) {
  for (; count--;
       in.left += Lines * in.line, out.sums += Lines * out.stride, out.line_steps += Lines) {
    prefetcher.fetch_some();
    multiply_block<Lines, Vecs, Vnni>(in, out);
  }
}

// Multiplies all the lines of a left operand by one panel, which stays in the L1 cache if it can.
template <class T>
void multiply_panel(Operands<T> in, Index lines, Index columns, Target out,
                    Prefetcher& prefetcher) {
  const auto run = [&](auto vnni) DF_LAMBDA {
    // A block of one or two lines would wait on its own sums, so the last two blocks are alike.
    const Index whole = std::max<Index>(lines / kBlockLines - (lines % kBlockLines > 0), 0);
    const Index rest = lines - whole * kBlockLines, last = rest > kBlockLines ? rest / 2 : 0;
    for (const auto& [count, size] :
         {std::pair<Index, Index>{whole, kBlockLines}, {1, rest - last}, {1, last}}) {
      if (!count || !size) continue;
      with_block(size, columns, [&, count = count](auto block_lines, auto vecs) DF_LAMBDA {
        multiply_blocks<block_lines, vecs, decltype(vnni)::value>(count, in, out, prefetcher);
      });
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

void Prefetcher::add(const float* tensor, Index floats, Index stride, Range channels, Range some,
                     Index all) {
  if constexpr (kSmall) return;
  const double scale = double(floats / stride) / double(all);
  const auto pixel = [&](Index i) { return std::min(Index(double(i) * scale), floats / stride); };
  const Index first = pixel(some.begin), pixels = pixel(some.end) - first;
  if (pixels <= 0) return;
  parts_[count_++] = {tensor + first * stride + channels.begin, 0, channels.size(), stride, pixels};
  lines_ += pixels * ceil_div(channels.size(), kLine);
}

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
      pixels_(std::clamp<Index>((kLeftBytes << int16_) / (4 * depth) / 12 * 12,
                                std::min<Index>(24, kMostPixels), kMostPixels)),
      staged_(int16_ ? std::clamp<Index>(kStagedFloats / stride_ / 4 * 4, 4, pixels_) : pixels_),
      packed_(call.scratch(sections * panels_ * panel_size_)),
      column_steps_(call.scratch(sections * panels_ * kPanel)),
      unrounded_(call.scratch_per_thread(int16_ * depth * kPanel)),
      left_(call.scratch_per_thread(staged_ * stride_)),
      pixel_steps_(call.scratch_per_thread(kMostPixels + kLanes)),
      products_(call.scratch_per_thread(kMostPixels * kColumns)),
      pairs_(call.scratch_per_thread<Pair>(int16_ * pixels_ * pair_stride_)) {}

void Gemm::round_panel(Index panel, const float* values) const {
  const Index width = std::min(kPanel, columns_ - panel % panels_ * kPanel);
  round_columns(values, kPanel, depth_, width, column_steps_ + panel * kPanel,
                reinterpret_cast<Pair*>(packed_ + panel * panel_size_), kPanel);
}

void Gemm::round_pixels(Range pixels, int thread) const {
  const Index depth = round_up(depth_, 2 * kLanes);
  for (Index first = 0; first < pixels.size(); first += kLanes) {
    const Index count = std::min<Index>(kLanes, pixels.size() - first);
    float* values = left_[thread] + first * stride_;
    Vec squares[kLanes] = {};
    for (Index i = 0; i < count; ++i) {
      float* pixel = values + i * stride_;
      if (depth > depth_) store(pixel + depth_, Vec{});
      Vec even{}, odd{};
      for (Index k = 0; k < depth; k += 2 * kLanes) {
        const Vec a = load(pixel + k), b = load(pixel + k + kLanes);
        even += a * a, odd += b * b;
      }
      squares[i] = even + odd;
    }
    const Vec steps = step_for(sum_lanes(squares), depth_), factors = 1 / steps;
    store(pixel_steps_[thread] + pixels.begin + first, steps);
    Pair* to = pairs_[thread] + (pixels.begin + first) * pair_stride_;
    for (Index i = 0; i < count; ++i, values += stride_, to += pair_stride_) {
      const Vec factor = broadcast(factors[i]);
      for (Index k = 0; k < depth; k += 2 * kLanes) {
        store_rounded(to + k / 2, load(values + k) * factor, load(values + k + kLanes) * factor);
      }
    }
  }
}

void Gemm::multiply(Index pixels, Index section, Range columns, float* to, Index to_stride,
                    Prefetcher& prefetcher, int thread) const {
  for (Index c = columns.begin; c < columns.end; c += kPanel) {
    const Index panel = section * panels_ + c / kPanel, width = std::min(kPanel, columns.end - c);
    const float* right = packed_ + panel * panel_size_;
    const Target out{to + c - columns.begin, to_stride, false, pixel_steps_[thread],
                     column_steps_ + panel * kPanel};
    if (kHasIntegers && int16_) {
      const Pair* pairs = reinterpret_cast<const Pair*>(right);
      multiply_panel<Pair>({pairs_[thread], pair_stride_, 1, pairs, depth_ / 2}, pixels, width, out,
                           prefetcher);
    } else {
      multiply_panel<float>({left_[thread], stride_, 1, right, depth_}, pixels, width, out,
                            prefetcher);
    }
  }
}

Correlation::Correlation(Call& call, Index stride, Index most_columns)
    : int16_(call.product() == Product::kInt16),
      stride_(stride),
      pixels_(kSmall ? 24 : std::clamp<Index>(kLeftBytes / (4 * stride) / 16 * 16, 32, 128)),
      panel_size_((pixels_ >> int16_) * kPanel),
      room_(call.scratch_per_thread(pixels_ * std::max(stride, most_columns))),
      steps_(call.scratch_per_thread(stride + most_columns)),
      right_(call.scratch_per_thread(ceil_div(most_columns, kPanel) * panel_size_)),
      left_pairs_(call.scratch_per_thread<Pair>(int16_ * pixels_ / 2 * stride)) {}

void Correlation::take_right(Index pixels, Index columns, int thread) const {
  for (Index c = 0; c < columns; c += kPanel) {
    const Index width = std::min(kPanel, columns - c);
    const float* from = room_[thread] + c;
    float* panel = right_[thread] + c / kPanel * panel_size_;
    if (kHasIntegers && int16_) {
      round_columns(from, columns, pixels, width, steps_[thread] + stride_ + c,
                    reinterpret_cast<Pair*>(panel), kPanel);
      continue;
    }
    for (Index p = 0; p < pixels; ++p) {
      for (Index v = 0; v < width; v += kLanes)
        store(panel + p * kPanel + v, load(from + p * columns + v));
    }
  }
}

// A few lines of the left operand stay in the L1 cache, while all the panels pass.
void Correlation::add(Index pixels, Index lines, Index columns, bool resume, float* sums,
                      Prefetcher& prefetcher, int thread) const {
  constexpr Index kLines = kBlockLines * 8;
  float* steps = steps_[thread];
  if (kHasIntegers && int16_)
    round_columns(room_[thread], stride_, pixels, lines, steps, left_pairs_[thread], stride_);
  for (Index line = 0; line < lines; line += kLines) {
    for (Index c = 0; c < columns; c += kPanel) {
      const Index height = std::min(kLines, lines - line), width = std::min(kPanel, columns - c);
      const float* right = right_[thread] + c / kPanel * panel_size_;
      const Target out{sums + line * columns + c, columns, resume, steps + line,
                       steps + stride_ + c};
      if (kHasIntegers && int16_) {
        const Pair* pairs = reinterpret_cast<const Pair*>(right);
        multiply_panel<Pair>({left_pairs_[thread] + line, 1, stride_, pairs, ceil_div(pixels, 2)},
                             height, width, out, prefetcher);
      } else {
        multiply_panel<float>({room_[thread] + line, 1, stride_, right, pixels}, height, width, out,
                              prefetcher);
      }
    }
  }
}

}  // namespace df
