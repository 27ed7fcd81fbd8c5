// Keeps the books of a stream, as dfkernels.Learner does. The arithmetic is in the kernels, which
// the generated passes call.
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

float to_float(float value) { return value; }
float to_float(std::uint16_t half) {
  const std::uint32_t bits = std::uint32_t(half) << 16;
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

class Learner : Machine {
 public:
  explicit Learner(void* memory)
      : Machine{static_cast<unsigned char*>(memory),
                {1, Product::kFloat32, nullptr, kScratchBytes, 0, {}}} {
    context.scratch = arena + kScratch;
  }

  int learn(const float* sample, int label) {
    if (label < 0 || label > counts_.classes || label >= DF_MOST_CLASSES) return DF_BAD_LABEL;
    if (label == counts_.classes) {  // it starts as a copy of the class that it is taken for
      const int nearest = predict(sample);
      if (nearest < 0) return nearest;
      by_class(*this, [&](Span<float> rows) {
        const Index size = rows.count / DF_MOST_CLASSES;
        std::copy_n(&rows[nearest * size], size, &rows[label * size]);
      });
      ++counts_.classes;
    }
    if (const int status = take(sample, label); status || !kReplay) return status;
    return rehearse(label, remember(sample, label));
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
  template <class T>
  T* place(Index offset) const {
    return reinterpret_cast<T*>(arena + offset);
  }

  int draw(std::uint32_t position, int count) const {
    return int(hash(kKey, std::uint32_t(counts_.age), position) % std::uint32_t(count));
  }

  template <class T>
  void load(const T* sample, bool mirrored) {
    float* pixels = place<float>(kPixels);
    for (int c = 0; c < DF_CHANNELS; ++c) {
      for (int y = 0; y < DF_HEIGHT; ++y) {
        for (int x = 0; x < DF_WIDTH; ++x) {
          const int pixel = y * DF_WIDTH + (mirrored ? DF_WIDTH - 1 - x : x);
          pixels[c * kChannelStride + pixel * kPixelStride] = to_float(*sample++);
        }
      }
    }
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

  template <class T>
  int take(const T* sample, int label) {
    const int classes = int(counts_.classes), first = draw(0, classes - 1);
    const std::int64_t distinct = 1 + counts_.age / kSamplesANegative;
    labels_[0] = label;
    for (int k = 0; k + 1 < kRows; ++k) {
      labels_[k + 1] = (label + 1 + (first + k % distinct) % (classes - 1)) % classes;
    }
    load(sample, false);
    if (!kAdam) tick();
    rate = 1 / float(std::min(counts_.age + 2, kStatisticsSpan));
    learning(*this);
    if (std::exchange(*place<std::int32_t>(kFault), 0) || refused) {
      counts_.waiting = 0, clearing(*this);
      return refused ? DF_BAD_BUILD : DF_DIVERGED;
    }
    ++counts_.age;
    if (++counts_.waiting < kBatch) return DF_OK;
    if (kAdam) tick(), stepping(*this);
    rate = std::min(1.0f, float(kBatch) / float(std::min(1 + counts_.age / 8, kAverageSpan)));
    averaging(*this);
    counts_.waiting = 0, clearing(*this);
    return refused ? DF_BAD_BUILD : DF_OK;
  }

  // Keeps a sample, in place of one of the largest class or, among equals, of its own. It returns
  // how many are kept.
  int remember(const float* sample, int label) {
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
    std::transform(sample, sample + DF_SAMPLE_VALUES, kept_sample(slot), to_half);
    return std::min(filled + 1, kReplay);
  }

  // The more one class fills the stream, the more of the memory it takes to balance it.
  int rehearse(int label, int filled) {
    std::int32_t* recent = place<std::int32_t>(kRecentLabels);
    Index count = std::count(recent, recent + kRehearse, label);
    for (int i = 0; i < kRehearse; ++i) recent[i] = i + 1 < kRehearse ? recent[i + 1] : label;
    for (; count; --count) {
      const int slot = draw(2, filled);
      if (const int status = take(kept_sample(slot), int(place<std::int32_t>(kKeptLabels)[slot])))
        return status;
    }
    return DF_OK;
  }

  std::uint16_t* kept_sample(Index slot) const {
    return place<std::uint16_t>(kKeptSamples) + slot * DF_SAMPLE_VALUES;
  }

  Counts& counts_ = *place<Counts>(kCounts);
  std::int64_t* const labels_ = place<std::int64_t>(kLabels);
};

int check_call(const df_learner* learner, const float* sample) {
  if (!learner || !sample) return DF_BAD_ARGUMENT;
  const auto fits = [](float value) { return std::abs(value) <= kLargestValue; };
  return std::all_of(sample, sample + DF_SAMPLE_VALUES, fits) ? DF_OK : DF_BAD_SAMPLE;
}

template <class T>
T read(const unsigned char* bytes, Index i = 0) {
  T value;
  std::memcpy(&value, bytes + i * sizeof value, sizeof value);
  return value;
}

bool is_sound(const Entry& entry, const unsigned char* data, std::int64_t classes) {
  constexpr std::int64_t kLongest = std::int64_t(1) << 62;
  const unsigned char* bytes = data + entry.in_file;
  const auto holds = [&](Index i) {
    switch (entry.kind) {
      case Entry::kFloats:
        return std::isfinite(read<float>(bytes, i));
      case Entry::kSquares:
        return std::isfinite(read<float>(bytes, i)) && read<float>(bytes, i) >= 0;
      case Entry::kHalves:
        return std::isfinite(to_float(read<std::uint16_t>(bytes, i)));
      case Entry::kCounts:
        return read<std::int64_t>(bytes, i) >= 0 &&
               read<std::int64_t>(bytes, i) < (i == 2 ? kBatch : kLongest);
      case Entry::kStep:
        return read<std::int64_t>(bytes) >= 0 && read<std::int64_t>(bytes) < kLongest;
      default:  // labels. The memory fills from its start
        const bool ended =
            entry.kind == Entry::kKeptLabels && i && read<std::int32_t>(bytes, i - 1) == kEmpty;
        return read<std::int32_t>(bytes, i) >= kEmpty &&
               read<std::int32_t>(bytes, i) < (ended ? 0 : classes);
    }
  };
  for (Index i = 0; i < entry.count(); ++i) {
    if (!holds(i)) return false;
  }
  return true;
}

// Returns the data of a file that describes this network and lists these tensors, or else null.
// The rest of its header may differ, as the rate or the version of dfkernels may.
const unsigned char* data_of(const unsigned char* file, std::size_t size) {
  constexpr std::size_t kDataBytes = DF_FILE_BYTES - sizeof kHeader;
  if (size < kDataBytes + 8 || read<std::uint64_t>(file) != size - kDataBytes - 8) return nullptr;
  const unsigned char *begin = file + 8, *data = file + size - kDataBytes;
  for (const auto& [from, to] : kIdentity) {
    if (std::search(begin, data, kHeader + from, kHeader + to) == data) return nullptr;
  }
  const std::int64_t classes = read<Counts>(data + kCountsInFile).classes;
  if (classes < 2 || classes > DF_MOST_CLASSES) return nullptr;
  const auto sound = [&](const Entry& entry) { return is_sound(entry, data, classes); };
  return std::all_of(std::begin(kEntries), std::end(kEntries), sound) ? data : nullptr;
}

void copy_in(const Entry& entry, const void* tensor, void* arena) {
  entry.each([&](std::uint32_t place, std::uint32_t within) {
    std::memcpy(static_cast<char*>(arena) + place, static_cast<const char*>(tensor) + within,
                entry.item);
  });
}

}  // namespace
}  // namespace df

df_learner* df_start(void* memory, size_t size) {
  if (!memory || size < DF_LEARNER_BYTES || reinterpret_cast<std::uintptr_t>(memory) % 8)
    return nullptr;
  std::memset(memory, 0, df::kScratch);
  for (const df::Entry& entry : df::kEntries) {
    if (entry.start) df::copy_in(entry, entry.start, memory);
  }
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
  return int(
      df::read<df::Counts>(reinterpret_cast<const unsigned char*>(learner) + df::kCounts).classes);
}

const char* df_class_name(int label) {
  return label >= 0 && label < DF_MOST_CLASSES ? df::kNames[label] : nullptr;
}

size_t df_save(const df_learner* learner, void* buffer, size_t capacity) {
  if (!buffer) return DF_FILE_BYTES;
  if (!learner || capacity < DF_FILE_BYTES) return 0;
  char* data =
      static_cast<char*>(std::memcpy(buffer, df::kHeader, sizeof df::kHeader)) + sizeof df::kHeader;
  for (const df::Entry& entry : df::kEntries) {
    entry.each([&](std::uint32_t place, std::uint32_t within) {
      std::memcpy(data + entry.in_file + within, reinterpret_cast<const char*>(learner) + place,
                  entry.item);
    });
  }
  return DF_FILE_BYTES;
}

int df_load(df_learner* learner, const void* buffer, size_t size) {
  if (!learner || !buffer) return DF_BAD_ARGUMENT;
  const unsigned char* data = df::data_of(static_cast<const unsigned char*>(buffer), size);
  if (!data) return DF_BAD_FILE;
  for (const df::Entry& entry : df::kEntries) df::copy_in(entry, data + entry.in_file, learner);
  return DF_OK;
}
