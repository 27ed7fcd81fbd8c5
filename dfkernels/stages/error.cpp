#include "stages/error.h"

namespace df {

// One row's share of each term.
struct JoinedError::Terms {
  const float* h;
  const std::uint8_t* choice;
  float pull;
  const float* cell_pulls;
  const float *statistics, *through_statistics;
  Index message_count;
  const float* messages[kMostSenders];
};

JoinedError::JoinedError(const Error& error, const LayerShape& shape, const Chunk& chunk,
                         Call& call)
    : error_(error),
      shape_(shape),
      chunk_(chunk),
      through_statistics_(call.scratch((chunk.groups() + 1) * 2 * shape.out_padded())),
      cell_offsets_(call.scratch<Index>(shape.out_height() + shape.out_width())) {}

void JoinedError::start() const {
  const Index size = 2 * shape_.out_padded(), groups = chunk_.groups();
  std::fill_n(through_statistics_, (groups + 1) * size, 0.0f);
  for (Index sender = 0; sender < error_.senders; ++sender) {
    for (Index group = 0; group < groups; ++group) {
      const float n = float(chunk_.images_in(group) * chunk_.statistics_rows * shape_.out_pixels());
      const float* sums = &error_.sums[(sender * groups + group) * size];
      for (Index i = 0; i < size; ++i) through_statistics_[group * size + i] += sums[i] / n;
    }
  }
  const Index height = shape_.out_height(), width = shape_.out_width(), cell = shape_.out_padded();
  const Index down = shape_.cells_down(), across = shape_.cells_across();
  for (Index y = 0; y < height; ++y) cell_offsets_[y] = y * down / height * across * cell;
  for (Index x = 0; x < width; ++x) cell_offsets_[height + x] = x * across / width * cell;
}

Index JoinedError::live_row(Index image, Index slot) const {
  if (error_.dense || slot == 0) return slot;
  const auto hardest = [&](Index term) { return error_.hardest[term * chunk_.images + image]; };
  for (Index term = 0; term < slot - 1; ++term) {
    if (hardest(term) == hardest(slot - 1)) return -1;
  }
  return hardest(slot - 1);
}

std::array<Upcoming, 2> JoinedError::under(const Tiles& grid, Range tiles) const {
  const auto lines = [&](const float* tensor) {
    return lines_under(tensor, grid, tiles, kTile >> shape_.pool, shape_.out_height(),
                       shape_.out_width() * shape_.out_padded());
  };
  if (chunk_.rows > 1) return {};
  return {lines(error_.h.data), error_.senders ? lines(error_.messages.data) : Upcoming{}};
}

void JoinedError::load(Index image, Index row, Range lines, Range columns, Range channels,
                       bool unpool, float* window) const {
  const Index stride = shape_.out_padded(), row_size = shape_.out_pixels() * stride;
  const Index offset = (image * chunk_.rows + row) * row_size;
  // The row's place among a term's live rows: the positive, the hardest negative, or neither.
  const auto slot_in = [&](Index term) {
    if (row == 0) return 0;
    return error_.pulls_all || row == error_.hardest[term * chunk_.images + image] ? 1 : -1;
  };
  unpool = unpool && shape_.pool;

  Terms terms;
  terms.h = &error_.h[offset];
  terms.choice = unpool ? &error_.choice[offset] : nullptr;
  const bool by_cell = error_.pull && shape_.cells;
  terms.cell_pulls = by_cell ? &error_.pull[image * shape_.grid() * stride] : nullptr;
  terms.pull = error_.pull && !by_cell && slot_in(0) >= 0 ? error_.pull[2 * image + slot_in(0)] : 0;
  const auto finish = [&](auto received) DF_LAMBDA {
    with_flag(unpool, [&](auto pooled) DF_LAMBDA {
      with_flag(by_cell, [&](auto cells) DF_LAMBDA {
        fill<decltype(pooled)::value, decltype(received)::value, cells>(terms, lines, columns,
                                                                        channels, window);
      });
    });
  };
  if (!error_.senders) return finish(std::false_type{});
  const Index group = chunk_.group_of(image);
  terms.statistics = &error_.statistics[3 * group * stride];
  terms.through_statistics =
      through_statistics_ + 2 * stride * (row < chunk_.statistics_rows ? group : chunk_.groups());
  terms.message_count = 0;
  for (Index sender = 0; sender < error_.senders; ++sender) {
    const Index slot = error_.dense_messages ? row : slot_in(error_.own_terms() + sender);
    if (slot < 0) continue;
    const Index place = (sender * chunk_.images + image) * error_.message_rows(chunk_) + slot;
    terms.messages[terms.message_count++] = &error_.messages[place * row_size];
  }
  finish(std::true_type{});
}

template <bool Unpool, bool Received, bool ByCell>
__attribute__((noinline)) void JoinedError::fill(const Terms& terms, Range lines, Range columns,
                                                 Range channels, float* window) const {
  const Index stride = shape_.out_padded(), height = shape_.out_height(),
              width = shape_.out_width();
  const Index pixel = channels.size(), line = columns.size() * pixel;
  // The pixels of h that lie under the window.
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

  const Index message_count = Received ? terms.message_count : 0;
  const Index *of_line = cell_offsets_, *of_column = of_line + height;
  const float* first_message = message_count ? terms.messages[0] : nullptr;
  const Vec pull = broadcast(terms.pull);
  // Channels are outermost, so that their constants stay in registers. A long line then goes a few
  // pixels at a time, which keeps the reading nearly in order.
  for (Index first = all_xs.begin; first < all_xs.end; first += kPatch) {
    const Range xs{first, std::min(first + kPatch, all_xs.end)};
    for (Index c = channels.begin; c < channels.end; c += kLanes) {
      Vec mean{}, inverse_std{}, plain{}, weighted{};
      if constexpr (Received) {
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
        const float* pulls = ByCell ? terms.cell_pulls + of_line[y] + c : nullptr;
        for (Index x = xs.begin; x < xs.end;
             ++x, source += stride, left += 1 << Unpool, target += pixel << Unpool) {
          const Vec h = df::load(terms.h + source);
          Vec error = (ByCell ? df::load(pulls + of_column[x]) : pull) * h;
          if constexpr (Received) {
            Vec sum = plain - weighted * ((h - mean) * inverse_std);
            if (first_message) sum += df::load(first_message + source);
            for (Index m = 1; m < message_count; ++m) sum += df::load(terms.messages[m] + source);
            error = h > Vec{} ? error + sum * inverse_std : Vec{};
          }
          if constexpr (Unpool) {
            const Ints choice = load_bytes(terms.choice + source);
            DF_UNROLL for (int corner = 0; corner < 4; ++corner) {
              const int i = corner / 2, j = corner % 2;
              if (std::size_t(top + i) >= std::size_t(lines.size())) continue;
              if (std::size_t(left + j) >= std::size_t(columns.size())) continue;
              store(window + (target + i * line + j * pixel), choice == corner ? error : Vec{});
            }
          } else {
            store(window + target, error);
          }
        }
      }
    }
  }
}

}  // namespace df
