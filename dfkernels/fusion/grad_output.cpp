#include "fusion/grad_output.h"

namespace df {
namespace {

template <bool Unpool, bool Received, bool ByCell>
__attribute__((noinline)) void fill(const GradOutputRow& row, Index width, Range lines,
                                    Range columns, Range channels, float* window, Index pixel) {
  const Index line = columns.size() * pixel;
  const auto under = [](Range range) {  // the pixels of h
    return Range{range.begin >> Unpool, (range.end + Unpool) >> Unpool};
  };
  const Range ys = under(lines), all_xs = under(columns);
  // Channels are outermost, so that their constants stay in registers. A long line then goes a few
  // pixels at a time, which keeps the reading nearly in order.
  constexpr Index kPixels = 8;
  for (Index first = all_xs.begin; first < all_xs.end; first += kPixels) {
    const Range xs{first, std::min(first + kPixels, all_xs.end)};
    for (Index c = channels.begin; c < channels.end; c += kLanes) {
      const GradOutputRow::Former<Received, ByCell> form(row, c);
      for (Index y = ys.begin; y < ys.end; ++y) {
        const Index top = (y << Unpool) - lines.begin;
        Index left = (xs.begin << Unpool) - columns.begin,
              source = (y * width + xs.begin) * row.channels + c;
        Index target = top * line + left * pixel + c - channels.begin;
        for (Index x = xs.begin; x < xs.end;
             ++x, source += row.channels, left += 1 << Unpool, target += pixel << Unpool) {
          const Vec grad_output = form(y, x, source);
          if constexpr (Unpool) {
            const Ints pool_indices = load_bytes(row.pool_indices + source);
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

}  // namespace

GradOutputLoader::GradOutputLoader(const GradOutput& grad_output, const Geometry& geometry,
                                   const MicroBatch& micro_batch, Call& call)
    : grad_output_(grad_output),
      geometry_(geometry),
      micro_batch_(micro_batch),
      through_statistics_(call.scratch((micro_batch.groups() + 1) * 2 * geometry.out_padded())),
      cell_offsets_(call.scratch<Index>(geometry.out_height() + geometry.out_width())) {}

void GradOutputLoader::start() const {
  const Index channels = geometry_.out_padded(), size = 2 * channels,
              groups = micro_batch_.groups();
  std::fill_n(through_statistics_, (groups + 1) * size, 0.0f);
  const bool through = grad_output_.statistics && micro_batch_.statistics_rows;
  for (Index upper = 0; through && upper < grad_output_.upper_losses; ++upper) {
    for (Index group = 0; group < groups; ++group) {
      const float n = float(micro_batch_.images_in(group) * micro_batch_.statistics_rows *
                            geometry_.out_pixels());
      const float* sums = &grad_output_.sums[(upper * groups + group) * size];
      const float* inverse_std =
          Statistics(grad_output_.statistics.data, group, channels).inverse_std;
      float *offsets = through_statistics_ + group * size, *slopes = offsets + channels;
      for (Index c = 0; c < channels; ++c) {
        offsets[c] -= sums[c] / n * inverse_std[c];
        slopes[c] -= sums[channels + c] / n * inverse_std[c] * inverse_std[c];
      }
    }
  }
  const Index height = geometry_.out_height(), width = geometry_.out_width();
  if (!grad_output_.cells) return;
  const Index down = grad_output_.cells.down, across = grad_output_.cells.across;
  for (Index y = 0; y < height; ++y) cell_offsets_[y] = y * down / height * across * channels;
  for (Index x = 0; x < width; ++x) cell_offsets_[height + x] = x * across / width * channels;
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

GradOutputRow GradOutputLoader::terms_of(Index image, Index row) const {
  const Index stride = geometry_.out_padded(), row_size = geometry_.out_pixels() * stride;
  const Index offset = (image * micro_batch_.rows + row) * row_size;
  // Returns 0 if the row is the positive, 1 if it is this term's hardest negative, and else -1.
  const auto slot_in = [&](Index term) {
    if (row == 0) return 0;
    return !grad_output_.hardest || row == grad_output_.hardest[term * micro_batch_.images + image]
               ? 1
               : -1;
  };
  GradOutputRow terms;
  // Without h there is no term in it, so any finite values can stand in for it.
  terms.h = &(grad_output_.h ? grad_output_.h : grad_output_.grad_inputs)[offset];
  terms.relu = bool(grad_output_.h);
  terms.pool_indices = grad_output_.pool_indices ? &grad_output_.pool_indices[offset] : nullptr;
  const bool by_cell = bool(grad_output_.cells);
  terms.cell_grads =
      by_cell ? &grad_output_.grad_energy[image * grad_output_.cells.count() * stride] : nullptr;
  terms.cell_of_line = cell_offsets_, terms.cell_of_column = cell_offsets_ + geometry_.out_height();
  terms.grad_energy = grad_output_.grad_energy && !by_cell && slot_in(0) >= 0
                          ? grad_output_.grad_energy[image * micro_batch_.rows + row]
                          : 0;
  terms.channels = stride, terms.grad_input_count = 0;
  terms.statistics = terms.through_statistics = nullptr;
  if (!grad_output_.upper_losses) return terms;
  const Index group = micro_batch_.group_of(image);
  if (grad_output_.statistics) terms.statistics = &grad_output_.statistics[3 * group * stride];
  terms.through_statistics =
      through_statistics_ +
      2 * stride * (row < micro_batch_.statistics_rows ? group : micro_batch_.groups());
  for (Index upper = 0; upper < grad_output_.upper_losses; ++upper) {
    const Index slot =
        grad_output_.dense_grad_inputs ? row : slot_in(grad_output_.own_terms() + upper);
    if (slot < 0) continue;
    const Index place =
        (upper * micro_batch_.images + image) * grad_output_.grad_input_rows(micro_batch_) + slot;
    terms.grad_inputs[terms.grad_input_count++] = &grad_output_.grad_inputs[place * row_size];
  }
  return terms;
}

void GradOutputLoader::load(Index image, Index row, Range lines, Range columns, Range channels,
                            bool unpool, float* window, Index pixel) const {
  const GradOutputRow terms = terms_of(image, row);
  terms.with_kind(
      unpool && geometry_.pool, [&](auto pooled, auto received, auto by_cell) DF_LAMBDA {
        fill<pooled, received, by_cell>(terms, geometry_.out_width(), lines, columns, channels,
                                        window, pixel ? pixel : channels.size());
      });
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

}  // namespace df
