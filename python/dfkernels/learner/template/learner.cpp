// Keeps the books of a stream, as dfkernels.Learner does. The arithmetic is in the kernels, which
// the generated passes call.
#include "learner.h"

#include <numeric>

#include "fusion/draws.h"
#include "learner_machine.h"

namespace df {
namespace {

#include "state.inc"
#if defined(DF_SMALL)
#include "passes_small.inc"
#else
#include "passes_usual.inc"
#endif

constexpr std::int32_t kEmpty = -1;
constexpr float kLargestValue = 1e15f;

struct Counts {
  std::int64_t classes, age, waiting;
};

// The replay memory has the upper half of each float, rounded to the nearest.
std::uint16_t to_half(float value) {
  std::uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return std::uint16_t((bits + 0x7fff + (bits >> 16 & 1)) >> 16);
}

float to_float(std::uint16_t half) {
  const std::uint32_t bits = std::uint32_t(half) << 16;
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

#include "learner_classes.inc"
#include "learner_file.inc"

Machine machine_in(void* memory) {
  auto* arena = static_cast<unsigned char*>(memory);
  return {arena, {1, Product::kFloat32, arena + kScratch, kScratchBytes, 0, {}}};
}

class Learner : Machine {
 public:
  explicit Learner(void* memory) : Machine(machine_in(memory)) {}

  int learn(const float* sample, int label) {
    if (label < 0 || label > counts_.classes || label >= DF_MOST_CLASSES) return DF_BAD_LABEL;
    const bool is_new = label == counts_.classes;
    if (is_new && is_too_early()) return DF_TOO_EARLY;
    if (is_new) wake(label);
    note_units(sample);
    load(sample, false);
    if (counts_.age) bound();
    const bool steps = !kFeatures || classes_.may_step(label, int(counts_.classes));
    if (steps) {
      if (const int status = take(label)) return status;
    } else {
      predicting(*this);
      classes_.add(label, false);
    }
    if (classes_.is_young(label)) classes_.fit(label, is_new || !steps);
    const int filled = kReplay ? remember(label) : 0;
    return refused ? DF_BAD_BUILD : steps && kReplay ? rehearse(label, filled) : DF_OK;
  }

  int predict(const float* sample) {
    const int classes = int(counts_.classes), width = kAnchored ? DF_MOST_CLASSES : kRows;
    std::fill_n(scores(), classes, 0.0f);
    for (int view = 0; view < kViews; ++view) {
      load(sample, view);
      for (int first = 0; first < classes; first += width) {
        for (int row = 0; row < kRows; ++row) labels_[row] = std::min(first + row, classes - 1);
        predicting(*this);
        for (const int block : kDecode) {
          const float* goodness = place<float>(kGoodness) + block * width;
          for (int k = first; k < std::min(first + width, classes); ++k)
            scores()[k] += goodness[k - first] / kViews;
        }
      }
    }
    if (refused) return DF_BAD_BUILD;
    if (!std::all_of(scores(), scores() + classes, [](float s) { return std::isfinite(s); }))
      return DF_DIVERGED;
    return int(std::max_element(scores(), scores() + classes) - scores());
  }

  float* scores() const { return place<float>(kScores); }

 private:
  int draw(std::uint32_t position, int count) const {
    return int(hash(kKey, std::uint32_t(counts_.age), position) % std::uint32_t(count));
  }

  // Calls body(channel, the first layer's input there) for each value of a sample, in its order.
  template <class Body>
  void each_value(bool mirrored, const Body& body) const {
    for (int c = 0; c < DF_CHANNELS; ++c) {
      for (int y = 0; y < DF_HEIGHT; ++y) {
        for (int x = 0; x < DF_WIDTH; ++x) {
          const int pixel = y * DF_WIDTH + (mirrored ? DF_WIDTH - 1 - x : x);
          body(c, place<float>(kPixels)[c * kChannelStride + pixel * kPixelStride]);
        }
      }
    }
  }

  // Takes a sample through the input stage.
  void load(const float* sample, bool mirrored) {
    const float *offsets = place<float>(kStage), *gains = offsets + DF_CHANNELS;
    const float* bounds = gains + DF_CHANNELS;
    each_value(mirrored, [&](int c, float& value) {
      value = std::max(-bounds[c], std::min((*sample++ - offsets[c]) * gains[c], bounds[c]));
    });
  }

  // These two are dfkernels.learner.inputs, which has the reasons.
  void note_units(const float* sample) {
    std::int32_t& left = place<std::int32_t>(kBooks)[0];
    if (!left || left > kFirstSamples) return;
    constexpr int kPixelsEach = DF_HEIGHT * DF_WIDTH;
    const int count = kFirstSamples - --left;
    for (int c = 0; c < DF_CHANNELS; ++c, sample += kPixelsEach) {
      float *lows = place<float>(kFirstRanges) + 2 * c * kFirstSamples,
            *highs = lows + kFirstSamples;
      lows[count - 1] = *std::min_element(sample, sample + kPixelsEach);
      highs[count - 1] = *std::max_element(sample, sample + kPixelsEach);
      float sorted[std::max(kFirstSamples, 1)];
      for (int i = 0; i < count; ++i) sorted[i] = (lows[i] + highs[i]) / 2;
      std::sort(sorted, sorted + count);
      const float offset = place<float>(kStage)[c] = sorted[(count - 1) / 2];
      for (int i = 0; i < count; ++i) sorted[i] = std::max(highs[i] - offset, offset - lows[i]);
      std::sort(sorted, sorted + count);
      const float second = sorted[std::max(count - 2, 0)],
                  reach = second ? second : sorted[count - 1];
      place<float>(kStage)[DF_CHANNELS + c] = reach > kTiny ? kReach / reach : 1;
    }
  }

  void bound() {
    const auto [mean, variance] = first_statistics(*this);
    float weights[DF_CHANNELS], size = 0;
    for (int c = 0; c < DF_CHANNELS; ++c) weights[c] = 1 / (variance[c] + float(kEpsilon));
    const float* means = mean.data;
    each_value(false, [&](int c, float value) {
      size += (value - means[c]) * (value - means[c]) * weights[c];
    });
    const float kept = kLargestSize * std::sqrt(DF_SAMPLE_VALUES / size);
    if (kept < 1) each_value(false, [&](int c, float& x) { x = means[c] + kept * (x - means[c]); });
  }

  // A trained network must know something of each old class, or a new one would wipe it out.
  bool is_too_early() const {
    if (counts_.age < kTrainedAge) return false;
    if (kAnchored) return classes_.knows_too_few(int(counts_.classes));
    const std::int32_t* kept = place<std::int32_t>(kKeptLabels);
    for (int k = 0; k < counts_.classes; ++k) {
      if (std::count(kept, kept + kReplay, k) < kLeast) return true;
    }
    return false;
  }

  // A new class starts as the mean of the others, which hardly ever wins.
  void wake(int label) {
    by_class(*this, [&](Span<float> rows) {
      const Index size = rows.count / DF_MOST_CLASSES;
      for (Index i = 0; i < size; ++i) {
        float sum = 0;
        for (int k = 0; k < label; ++k) sum += rows[k * size + i];
        rows[label * size + i] = sum / label;
      }
    });
    if (kFeatures) classes_.wake(label);
    ++counts_.classes;
  }

  // Counts a step and sets its rates, as StepState has them.
  void tick() {
    const double step = double(++*place<std::int64_t>(kStep));
    const double lr = kRate * std::min(step / kWarmupSteps, 1.0);
    float* rates = place<float>(kRates);
    rates[2] = float(lr);
    if (!kAdam) return;
    rates[0] = float(lr / (1 - std::pow(0.9, step)));
    rates[1] = float(1 / std::sqrt(1 - std::pow(0.999, step)));
  }

  // Learns from the sample that is loaded.
  int take(int label) {
    const int classes = int(counts_.classes), first = draw(0, classes - 1);
    const std::int64_t distinct = 1 + counts_.age / kSamplesANegative;
    labels_[0] = label;
    for (int k = 0; k + 1 < kRows; ++k) {
      labels_[k + 1] = (label + 1 + (first + k % distinct) % (classes - 1)) % classes;
    }
    if (!kAdam) tick();
    rate = counts_.age ? 1 / float(std::min(counts_.age + 2, kStatisticsSpan)) : 1;
    learning(*this);
    if (std::exchange(*place<std::int32_t>(kFault), 0) || refused) {
      counts_.waiting = 0, clearing(*this);
      return refused ? DF_BAD_BUILD : DF_DIVERGED;
    }
    ++counts_.age;
    if (kFeatures) classes_.add(label, true);
    if (++counts_.waiting == kBatch) {
      if (kAdam) tick(), stepping(*this);
      rate = std::min(1.0f, float(kBatch) / float(std::min(1 + counts_.age / 8, kAverageSpan)));
      averaging(*this);
      counts_.waiting = 0, clearing(*this);
    }
    for (int k = 0; k < classes && counts_.age % kRecent == 0; ++k) {
      if (classes_.is_young(k)) classes_.fit(k, false);
    }
    return refused ? DF_BAD_BUILD : DF_OK;
  }

  // Keeps the loaded sample, in place of one of the largest class or, among equals, of its own. It
  // returns how many are kept.
  int remember(int label) {
    std::int32_t *kept = place<std::int32_t>(kKeptLabels), *end = kept + kReplay;
    const int filled = int(std::find(kept, end, kEmpty) - kept);
    int slot = filled;
    if (filled == kReplay) {
      int largest = label, most = int(std::count(kept, end, label));
      for (int k = 0; k < counts_.classes; ++k) {
        if (const int count = int(std::count(kept, end, k)); count > most)
          largest = k, most = count;
      }
      slot = -1;
      for (int left = draw(1, most); left >= 0;) left -= kept[++slot] == largest;
    }
    kept[slot] = label;
    std::uint16_t* halves = kept_sample(slot);
    each_value(false, [&](int, float value) { *halves++ = to_half(value); });
    return std::min(filled + 1, kReplay);
  }

  // The more one class fills the stream, the more of the memory it takes to balance it.
  int rehearse(int label, int filled) {
    std::int32_t* recent = place<std::int32_t>(kRecentLabels);
    Index count = std::count(recent, recent + kRehearse, label);
    for (int i = 0; i < kRehearse; ++i) recent[i] = i + 1 < kRehearse ? recent[i + 1] : label;
    for (; count; --count) {
      const int slot = draw(2, filled);
      const std::uint16_t* halves = kept_sample(slot);
      each_value(false, [&](int, float& value) { value = to_float(*halves++); });
      if (const int status = take(int(place<std::int32_t>(kKeptLabels)[slot]))) return status;
    }
    return DF_OK;
  }

  std::uint16_t* kept_sample(Index slot) const {
    return place<std::uint16_t>(kKeptSamples) + slot * DF_SAMPLE_VALUES;
  }

  Classes classes_{*this};
  Counts& counts_ = *place<Counts>(kCounts);
  std::int64_t* const labels_ = place<std::int64_t>(kLabels);
};

int check_call(const df_learner* learner, const float* sample) {
  if (!learner || !sample) return DF_BAD_ARGUMENT;
  const auto fits = [](float value) { return std::abs(value) <= kLargestValue; };
  return std::all_of(sample, sample + DF_SAMPLE_VALUES, fits) ? DF_OK : DF_BAD_SAMPLE;
}

}  // namespace
}  // namespace df

df_learner* df_start(void* memory, size_t size) {
  if (!memory || size < DF_LEARNER_BYTES || reinterpret_cast<std::uintptr_t>(memory) % 8)
    return nullptr;
  df::restart(df::machine_in(memory), true);
  return static_cast<df_learner*>(memory);
}

int df_learn(df_learner* learner, const float* sample, int label) {
  const int status = df::check_call(learner, sample);
  return status ? status : df::Learner(learner).learn(sample, label);
}

int df_predict(df_learner* learner, const float* sample, float* scores) {
  if (const int status = df::check_call(learner, sample)) return status;
  df::Learner running(learner);
  const int best = running.predict(sample);
  if (best >= 0 && scores) std::copy_n(running.scores(), df_classes(learner), scores);
  return best;
}

int df_classes(const df_learner* learner) {
  if (!learner) return DF_BAD_ARGUMENT;
  const auto* counts = reinterpret_cast<const char*>(learner) + df::kCounts;
  return int(reinterpret_cast<const df::Counts*>(counts)->classes);
}

const char* df_class_name(int label) {
  return label >= 0 && label < DF_MOST_CLASSES ? df::kNames[label] : nullptr;
}

size_t df_save(const df_learner* learner, void* buffer, size_t capacity) {
  if (!buffer) return DF_FILE_BYTES;
  const auto copy = [](void* file, size_t offset, const void* bytes, size_t size) {
    std::memcpy(static_cast<char*>(file) + offset, bytes, size);
    return 0;
  };
  return capacity >= DF_FILE_BYTES && df_write(learner, copy, buffer) == DF_OK ? DF_FILE_BYTES : 0;
}

int df_load(df_learner* learner, const void* buffer, size_t size) {
  const auto copy = [](void* file, size_t offset, void* bytes, size_t count) {
    std::memcpy(bytes, static_cast<const char*>(file) + offset, count);
    return 0;
  };
  return buffer ? df_read(learner, copy, const_cast<void*>(buffer), size) : DF_BAD_ARGUMENT;
}

int df_write(const df_learner* learner, df_writer* write, void* context) {
  return df::write_file(learner, true, write, context);
}

int df_write_weights(const df_learner* learner, df_writer* write, void* context) {
  return df::write_file(learner, false, write, context);
}

int df_read(df_learner* learner, df_reader* read, void* context, size_t size) {
  if (!learner || !read) return DF_BAD_ARGUMENT;
  return df::File(read, context, size).load(df::machine_in(learner));
}
