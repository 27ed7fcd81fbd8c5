// Writes and reads a learner's safetensors file, a piece at a time. Its last four bytes are the
// CRC-32 of all before them.
constexpr std::size_t kPiece = 256, kAbsent = std::size_t(-1);

std::uint32_t add_to_checksum(std::uint32_t sum, unsigned char byte) {
  sum = ~sum ^ byte;
  for (int bit = 0; bit < 8; ++bit) sum = sum >> 1 ^ (sum & 1 ? 0xedb88320 : 0);
  return ~sum;
}

// Gives a learner the exported state or, for a file to be read over it, an empty one.
void restart(Machine m, bool exported) {
  std::memset(m.arena, 0, kScratch);
  std::fill_n(m.place<float>(kStage) + DF_CHANNELS, DF_CHANNELS, 1.0f);
  std::fill_n(m.place<float>(kStage) + 2 * DF_CHANNELS, DF_CHANNELS, kLargestValue);
  std::fill_n(m.place<std::int32_t>(kKeptLabels), kReplay, kEmpty);
  std::fill_n(m.place<std::int32_t>(kRecentLabels), kRehearse, kEmpty);
  for (const Entry& entry : kEntries) {
    if (entry.role == Entry::kFrozen || !(exported || entry.role == Entry::kFeedback)) continue;
    entry.each([&](std::uint32_t place, std::uint32_t within) {
      if (!entry.start) return void(std::memset(m.arena + place, 0, entry.item));
      std::memcpy(m.arena + place, static_cast<const char*>(entry.start) + within, entry.item);
    });
  }
}

int write_file(const df_learner* learner, bool whole, df_writer* write, void* context) {
  if (!learner || !write) return DF_BAD_ARGUMENT;
  unsigned char piece[kPiece];
  std::size_t written = 0;
  std::uint32_t sum = 0;
  bool failed = false;
  const auto put = [&](const void* bytes, std::size_t size) {
    for (std::size_t i = 0; i < size && !failed; ++i) {
      sum = add_to_checksum(sum, piece[written++ % kPiece] = static_cast<const char*>(bytes)[i]);
      if (written % kPiece == 0) failed = write(context, written - kPiece, piece, kPiece);
    }
  };
  whole ? put(kHeader, sizeof kHeader) : put(kWeightsHeader, sizeof kWeightsHeader);
  for (const Entry& entry : kEntries) {
    if (entry.role == Entry::kFrozen) {
      put(entry.start, entry.count() * entry.item);
    } else if (whole || entry.role <= Entry::kWeights) {
      const char* arena = reinterpret_cast<const char*>(learner);
      entry.each([&](std::uint32_t place, std::uint32_t) { put(arena + place, entry.item); });
    }
  }
  const std::uint32_t checksum = sum;
  put(&checksum, sizeof checksum);
  if (const std::size_t rest = written % kPiece; rest && !failed)
    failed = write(context, written - rest, piece, rest);
  return failed ? DF_NOT_WRITTEN : DF_OK;
}

class File {
 public:
  File(df_reader* read, void* context, std::size_t size)
      : read_(read), context_(context), size_(size) {}

  int load(Machine m) {
    if (!find_tensors() || !is_whole() || !is_sound() || failed_) return DF_BAD_FILE;
    restart(m, false);
    for (const Entry& entry : kEntries) {
      const std::size_t own = places_[&entry - kEntries];
      const std::size_t first = own == kAbsent && entry.like >= 0 ? places_[entry.like] : own;
      if (entry.role == Entry::kFrozen || first == kAbsent) continue;
      entry.each([&](std::uint32_t place, std::uint32_t within) {
        for (std::uint32_t i = 0; i < entry.item; ++i) m.arena[place + i] = at(first + within + i);
      });
    }
    if (!failed_) return DF_OK;
    restart(m, true);
    return DF_RESTARTED;
  }

 private:
  unsigned char at(std::size_t offset) {
    failed_ = failed_ || offset >= size_;
    if (!failed_ && offset / kPiece != held_) {
      const std::size_t first = (held_ = offset / kPiece) * kPiece;
      failed_ = read_(context_, first, piece_, std::min(kPiece, size_ - first));
    }
    return failed_ ? 0 : piece_[offset % kPiece];
  }

  template <class T>
  T get(std::size_t first, std::size_t index = 0) {
    unsigned char bytes[sizeof(T)];
    for (std::size_t i = 0; i < sizeof(T); ++i) bytes[i] = at(first + index * sizeof(T) + i);
    T value;
    std::memcpy(&value, bytes, sizeof value);
    return value;
  }

  // Returns where this text ends in the header, or 0.
  std::size_t after(const void* text, std::size_t length) {
    for (std::size_t first = 8, same; first + length <= data_; ++first) {
      const auto* wanted = static_cast<const unsigned char*>(text);
      for (same = 0; same < length && at(first + same) == wanted[same];) ++same;
      if (same == length) return first + length;
    }
    return 0;
  }
  std::size_t after(Text text) { return after(kHeader + text.from, text.to - text.from); }

  // The header must describe this network, and list no tensor that the learner lacks. The rest of
  // it may differ, as the rate or the version of dfkernels may.
  bool find_tensors() {
    const std::uint64_t length = get<std::uint64_t>(0);
    if (failed_ || length > size_ - 8 || length > 2 * sizeof kHeader) return false;
    data_ = 8 + std::size_t(length);
    std::size_t bytes = 0;
    for (const Entry& entry : kEntries) {
      std::size_t digit = after(entry.listing), offset = 0;
      if (!digit && entry.role <= Entry::kNetwork) return false;
      bytes += digit ? entry.count() * entry.item : 0;
      const bool listed = digit;
      for (; digit && at(digit) >= '0' && at(digit) <= '9' && offset <= size_; ++digit)
        offset = 10 * offset + (at(digit) - '0');
      if (offset > size_) return false;
      places_[&entry - kEntries] = listed ? data_ + offset : kAbsent;
    }
    constexpr char kFormat4[] = R"({\"version\": 4,)";
    checked_ = !after(kFormat4, sizeof kFormat4 - 1);
    for (const Text text : kIdentity) {
      if (!after(text)) return false;
    }
    return data_ + bytes + 4 * checked_ == size_;
  }

  bool is_whole() {
    std::uint32_t sum = 0;
    for (std::size_t i = 0; checked_ && i + 4 < size_; ++i) sum = add_to_checksum(sum, at(i));
    return !checked_ || sum == get<std::uint32_t>(size_ - 4);
  }

  bool is_sound() {
    const std::int64_t classes = get<Counts>(places_[kCountsEntry]).classes;
    if (classes < 2 || classes > DF_MOST_CLASSES) return false;
    for (const Entry& entry : kEntries) {
      const std::size_t first = places_[&entry - kEntries];
      for (std::uint32_t i = 0; first != kAbsent && i < entry.count(); ++i) {
        if (!holds(entry, first, i, classes)) return false;
      }
    }
    return true;
  }

  bool holds(const Entry& entry, std::size_t first, std::uint32_t i, std::int64_t classes) {
    constexpr std::int64_t kLongest = std::int64_t(1) << 62;
    if (entry.role == Entry::kFrozen)
      return get<float>(first, i) == static_cast<const float*>(entry.start)[i];
    switch (entry.kind) {
      case Entry::kFloats:
        return std::isfinite(get<float>(first, i));
      case Entry::kSquares:
        return std::isfinite(get<float>(first, i)) && get<float>(first, i) >= 0;
      case Entry::kHalves:
        return std::isfinite(to_float(get<std::uint16_t>(first, i)));
      case Entry::kCounts:
        return get<std::int64_t>(first, i) >= 0 &&
               get<std::int64_t>(first, i) < (i == 2 ? kBatch : kLongest);
      case Entry::kWhole:
        return get<std::int32_t>(first, i) >= 0;
      default:  // labels. The memory fills from its start
        const bool ended =
            entry.kind == Entry::kKeptLabels && i && get<std::int32_t>(first, i - 1) == kEmpty;
        return get<std::int32_t>(first, i) >= kEmpty &&
               get<std::int32_t>(first, i) < (ended ? 0 : classes);
    }
  }

  df_reader* const read_;
  void* const context_;
  const std::size_t size_;
  std::size_t data_ = 0, held_ = kAbsent, places_[std::size(kEntries)];
  bool failed_ = false, checked_ = true;
  unsigned char piece_[kPiece];
};
