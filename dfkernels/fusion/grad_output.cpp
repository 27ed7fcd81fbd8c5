#include "fusion/grad_output.h"

#include "fusion/activation.h"

namespace df {

// Points to one row's part of each term of grad_output.
struct GradOutputLoader::Terms {
  const float* h;
  const std::uint8_t* pool_indices;
  float grad_energy;
  const float* cell_grads;
  const float *statistics, *through_statistics;
  Index pixel;  // how far apart the window has them
  Index grad_input_count;
  const float* grad_inputs[kMostUpperLosses];
};

GradOutputLoader::GradOutputLoader(const GradOutput& grad_output, const Geometry& geometry,
                                   const MicroBatch& micro_batch, Call& call)
    : grad_output_(grad_output),
      geometry_(geometry),
      micro_batch_(micro_batch),
      through_statistics_(call.scratch((micro_batch.groups() + 1) * 2 * geometry.out_padded())),
      cell_offsets_(call.scratch<Index>(geometry.out_height() + geometry.out_width())) {}

void GradOutputLoader::start() const {
  const Index size = 2 * geometry_.out_padded(), groups = micro_batch_.groups();
  std::fill_n(through_statistics_, (groups + 1) * size, 0.0f);
  const bool through = grad_output_.statistics && micro_batch_.statistics_rows;
  for (Index upper = 0; through && upper < grad_output_.upper_losses; ++upper) {
    for (Index group = 0; group < groups; ++group) {
      const float n = float(micro_batch_.images_in(group) * micro_batch_.statistics_rows *
                            geometry_.out_pixels());
      const float* sums = &grad_output_.sums[(upper * groups + group) * size];
      for (Index i = 0; i < size; ++i) through_statistics_[group * size + i] += sums[i] / n;
    }
  }
  const Index height = geometry_.out_height(), width = geometry_.out_width(),
              cell = geometry_.out_padded();
  if (!grad_output_.cells) return;
  const Index down = grad_output_.cells.down, across = grad_output_.cells.across;
  for (Index y = 0; y < height; ++y) cell_offsets_[y] = y * down / height * across * cell;
  for (Index x = 0; x < width; ++x) cell_offsets_[height + x] = x * across / width * cell;
}

Index GradOutputLoader::live_row(Index image, Index slot) const {
  if (grad_output_.dense || slot == 0) return slot;
  const auto hardest = [&](Index term) {
    return grad_output_.hardest[term * micro_batch_.images + image];
  };
  for (Index term = 0; term < slot - 1; ++term) {
    if (hardest(term) == hardest(slot - 1)) return -1;
  }
  return hardest(slot - 1);
}

std::array<PrefetchRange, 2> GradOutputLoader::under(const Tiles& grid, Range tiles) const {
  const auto lines = [&](const float* tensor) {
    return lines_under(tensor, grid, tiles, kTile >> geometry_.pool, geometry_.out_height(),
                       geometry_.out_width() * geometry_.out_padded());
  };
  if (micro_batch_.rows > 1) return {};
  return {grad_output_.h ? lines(grad_output_.h.data) : PrefetchRange{},
          grad_output_.upper_losses ? lines(grad_output_.grad_inputs.data) : PrefetchRange{}};
}

void GradOutputLoader::load(Index image, Index row, Range lines, Range columns, Range channels,
                            bool unpool, float* window, Index pixel) const {
  const Index stride = geometry_.out_padded(), row_size = geometry_.out_pixels() * stride;
  const Index offset = (image * micro_batch_.rows + row) * row_size;
  // Returns 0 if the row is the positive, 1 if it is this term's hardest negative, and else -1.
  const auto slot_in = [&](Index term) {
    if (row == 0) return 0;
    return !grad_output_.hardest || row == grad_output_.hardest[term * micro_batch_.images + image]
               ? 1
               : -1;
  };
  unpool = unpool && geometry_.pool;

  Terms terms;
  terms.pixel = pixel ? pixel : channels.size();
  // Without h there is no term in it, so any finite values can stand in for it.
  terms.h = &(grad_output_.h ? grad_output_.h : grad_output_.grad_inputs)[offset];
  terms.pool_indices = unpool ? &grad_output_.pool_indices[offset] : nullptr;
  const bool by_cell = bool(grad_output_.cells);
  terms.cell_grads =
      by_cell ? &grad_output_.grad_energy[image * grad_output_.cells.count() * stride] : nullptr;
  terms.grad_energy = grad_output_.grad_energy && !by_cell && slot_in(0) >= 0
                          ? grad_output_.grad_energy[image * micro_batch_.rows + row]
                          : 0;
  const auto finish = [&](auto received) DF_LAMBDA {
    with_flag(unpool, [&](auto pooled) DF_LAMBDA {
      with_flag(by_cell, [&](auto cells) DF_LAMBDA {
        fill<decltype(pooled)::value, decltype(received)::value, cells>(terms, lines, columns,
                                                                        channels, window);
      });
    });
  };
  if (!grad_output_.upper_losses) return finish(std::false_type{});
  const Index group = micro_batch_.group_of(image);
  terms.statistics =
      grad_output_.statistics ? &grad_output_.statistics[3 * group * stride] : nullptr;
  terms.through_statistics =
      through_statistics_ +
      2 * stride * (row < micro_batch_.statistics_rows ? group : micro_batch_.groups());
  terms.grad_input_count = 0;
  for (Index upper = 0; upper < grad_output_.upper_losses; ++upper) {
    const Index slot =
        grad_output_.dense_grad_inputs ? row : slot_in(grad_output_.own_terms() + upper);
    if (slot < 0) continue;
    const Index place =
        (upper * micro_batch_.images + image) * grad_output_.grad_input_rows(micro_batch_) + slot;
    terms.grad_inputs[terms.grad_input_count++] = &grad_output_.grad_inputs[place * row_size];
  }
  finish(std::true_type{});
}

void GradOutputLoader::load_pixels(Index image, Index row, Index y, Range columns, Range channels,
                                   float* to, Index to_stride) const {
  if (grad_output_.h || geometry_.pool || grad_output_.upper_losses > 1 || micro_batch_.rows > 1) {
    return load(image, row, {y, y + 1}, columns, channels, true, to, to_stride);
  }
  const Index stride = geometry_.out_padded(), line = image * geometry_.out_height() + y;
  const float* from =
      &grad_output_.grad_inputs[(line * geometry_.out_width() + columns.begin) * stride];
  for (Index x = columns.size(); x--; from += stride, to += to_stride) {
    for (Index c = 0; c < channels.size(); c += kLanes) {
      forget(to), store(to + c, df::load(from + channels.begin + c));  // too short for memcpy
    }
  }
}

template <bool Unpool, bool Received, bool ByCell>
__attribute__((noinline)) void GradOutputLoader::fill(const Terms& terms, Range lines,
                                                      Range columns, Range channels,
                                                      float* window) const {
  const Index stride = geometry_.out_padded(), height = geometry_.out_height(),
              width = geometry_.out_width();
  const Index pixel = terms.pixel, line = columns.size() * pixel;
  // Returns the pixels of h that lie under the window.
  const auto under = [](Range range, Index limit) {
    return Range{std::max<Index>(range.begin, 0) >> Unpool,
                 std::min((range.end + Unpool) >> Unpool, limit)};
  };
  const Range ys = under(lines, height), all_xs = under(columns, width);
  const auto clear = [](float* from, float* to) DF_LAMBDA {
    for (; from < to; from += kLanes) forget(from), store(from, Vec{});  // too short for memset
  };
  for (Index y = lines.begin; y < lines.end; ++y) {  // what lies outside the map
    float* start = window + (y - lines.begin) * line;
    const Index past = y < 0 || y >= height << Unpool ? columns.begin : width << Unpool;
    if (columns.begin < 0) clear(start, start - columns.begin * pixel);
    if (past < columns.end) clear(start + (past - columns.begin) * pixel, start + line);
  }

  const Index grad_input_count = Received ? terms.grad_input_count : 0;
  const Index *of_line = cell_offsets_, *of_column = of_line + height;
  const float* first_grad_input = grad_input_count ? terms.grad_inputs[0] : nullptr;
  const Vec grad_energy = broadcast(terms.grad_energy);
  const Relu activation(bool(grad_output_.h));
  // Channels are outermost, so that their constants stay in registers. A long line then goes a few
  // pixels at a time, which keeps the reading nearly in order.
  for (Index first = all_xs.begin; first < all_xs.end; first += kPatch) {
    const Range xs{first, std::min(first + kPatch, all_xs.end)};
    for (Index c = channels.begin; c < channels.end; c += kLanes) {
      Vec mean{}, inverse_std = broadcast(1), plain{}, weighted{};
      if (Received && terms.statistics) {
        const Statistics statistics(terms.statistics, 0, stride);
        mean = df::load(statistics.mean + c), inverse_std = df::load(statistics.inverse_std + c);
        plain = -df::load(terms.through_statistics + c);
        weighted = df::load(terms.through_statistics + stride + c);
      }
      for (Index y = ys.begin; y < ys.end; ++y) {
        const Index top = (y << Unpool) - lines.begin;
        Index left = (xs.begin << Unpool) - columns.begin,
              source = (y * width + xs.begin) * stride + c;
        Index target = top * line + left * pixel + c - channels.begin;
        const float* grad_energies = ByCell ? terms.cell_grads + of_line[y] + c : nullptr;
        for (Index x = xs.begin; x < xs.end;
             ++x, source += stride, left += 1 << Unpool, target += pixel << Unpool) {
          const Vec h = df::load(terms.h + source);
          Vec grad_output = (ByCell ? df::load(grad_energies + of_column[x]) : grad_energy) * h;
          if constexpr (Received) {
            Vec sum = plain - weighted * ((h - mean) * inverse_std);
            if (first_grad_input) sum += df::load(first_grad_input + source);
            for (Index m = 1; m < grad_input_count; ++m)
              sum += df::load(terms.grad_inputs[m] + source);
            grad_output = activation.backward(grad_output + sum * inverse_std, h);
          }
          if constexpr (Unpool) {
            const Ints pool_indices = load_bytes(terms.pool_indices + source);
            DF_UNROLL for (int corner = 0; corner < 4; ++corner) {
              const int i = corner / 2, j = corner % 2;
              if (std::size_t(top + i) >= std::size_t(lines.size())) continue;
              if (std::size_t(left + j) >= std::size_t(columns.size())) continue;
              store(window + (target + i * line + j * pixel),
                    pool_indices == corner ? grad_output : Vec{});
            }
          } else {
            store(window + target, grad_output);
          }
        }
      }
    }
  }
}

}  // namespace df
