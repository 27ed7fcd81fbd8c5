// Keeps each class's mean energies, and sets a young class's anchors from them. It is
// dfkernels.learner.classes, which has the reasons.
class Classes {
 public:
  explicit Classes(const Machine& machine) : m_(machine) {}

  bool knows_too_few(int classes) const {
    for (int k = 0; k < classes; ++k) {
      if (seen_[k] + lessons_[k] < kLeast) return true;
    }
    return false;
  }
  bool is_young(int label) const { return kFeatures && lessons_[label]; }
  void wake(int label) { lessons_[label] = kLessons; }

  // Notes the label of the stream's next sample, and tells whether to step on it.
  bool may_step(int label, int classes) {
    std::int32_t& recent = m_.place<std::int32_t>(kBooks)[1];
    const int others = __builtin_popcount(recent),
              grown = std::count(lessons_, lessons_ + classes, 0);
    recent = (recent % (1 << (kRecent - 1))) << 1 | !is_young(label);
    return !is_young(label) || 2 * others * classes >= kRecent * grown;
  }

  void add(int label, bool stepped) {
    seen_[label] = std::min(seen_[label], kMeanSpan - 1) + 1;
    lessons_[label] -= stepped && lessons_[label];
    float* own = mean(label);
    const bool any_young = *std::max_element(lessons_, lessons_ + DF_MOST_CLASSES);
    const bool leads = any_young && !lessons_[label] && seen_[label] >= kMeasured;
    for (int i = 0; i < kFeatures; ++i) {
      const float change = (features_[i] - own[i]) / float(seen_[label]);
      float total = 0;
      for (int k = 0; leads && k < DF_MOST_CLASSES; ++k) total += lessons_[k] ? 0 : mean(k)[i];
      for (int k = 0; leads && k < DF_MOST_CLASSES; ++k) {
        if (lessons_[k]) mean(k)[i] += mean(k)[i] * change / (total + mean(k)[i] + kTiny);
      }
      own[i] += change;
    }
  }

  void fit(int label, bool with_fast) {
    float *shares = m_.place<float>(kScores), *best = shares + DF_MOST_CLASSES, margin = 0;
    const int known = label - int(std::count(seen_, seen_ + label, 0));
    if (!known) return;
    for (int j = 0; j <= label; ++j) {  // which leaves the scores of the class's own mean
      for (int k = 0; k < label; ++k) shares[k] = score(k, mean(j), true);
      best[j] = *std::max_element(shares, shares + label);
      if (j < label && seen_[j])
        margin += best[j] - std::accumulate(shares, shares + label, 0.0f) / label;
    }
    margin = std::max(margin / known, kLeastMargin);
    float top = -INFINITY, total = 0, floor = 0, length = 0;
    for (int k = 0; k < label; ++k) top = seen_[k] ? std::max(top, shares[k]) : top;
    for (int k = 0; k < label; ++k)
      total += shares[k] = seen_[k] ? std::exp((shares[k] - top) / (kSoftness * margin)) : 0;
    for (int k = 0; k < label; ++k) shares[k] /= total;

    float* direction = features_;
    for (int i = 0; i < kFeatures; ++i) {
      direction[i] = 0;
      for (int j = 0; j <= label; ++j) direction[i] += mean(j)[i] * mean(j)[i] / (label + 1);
      floor += kFloor * direction[i] / std::max(kFeatures, 1);
    }
    for (int i = 0; i < kFeatures; ++i) {
      float gap = mean(label)[i];
      for (int k = 0; k < label; ++k) gap -= shares[k] * mean(k)[i];
      length += gap * (direction[i] = gap / (direction[i] + floor + kTiny));
    }
    for (const Block& block : kBlocks) {
      float* anchors = m_.place<float>(block.anchors[0]);
      for (std::uint32_t i = 0; i < block.size; ++i) {
        float value = *direction++ * (kLead * margin / (length + kTiny));
        for (int k = 0; k < label; ++k) value += shares[k] * anchors[k * block.size + i];
        anchors[label * block.size + i] = value;
      }
    }
    float room = INFINITY;
    for (int j = 0; j < label; ++j)
      room = seen_[j] ? std::min(room, best[j] - score(label, mean(j), false)) : room;
    const float lead = score(label, mean(label), false) - best[label];
    const float offset = std::min((kFavour * room - lead) / (1 + kFavour), room);
    for (const Block& block : kBlocks) {
      const auto row = [&](int copy) {
        return m_.place<float>(block.anchors[copy]) + label * block.size;
      };
      if (with_fast) std::memmove(row(1), row(0), block.size * sizeof(float));
      for (int copy = 0; copy <= with_fast; ++copy)
        m_.place<float>(block.offsets[copy])[label] = offset / std::size(kBlocks);
    }
  }

 private:
  float* mean(int label) const { return m_.place<float>(kMeans) + label * kFeatures; }

  float score(int label, const float* features, bool with_offset) const {
    float sum = 0;
    for (const Block& block : kBlocks) {
      const float* anchor = m_.place<float>(block.anchors[0]) + label * block.size;
      sum = std::inner_product(anchor, anchor + block.size, features, sum);
      sum += with_offset ? m_.place<float>(block.offsets[0])[label] : 0;
      features += block.size;
    }
    return sum;
  }

  const Machine& m_;
  float* const features_ = m_.place<float>(kLastFeatures);
  std::int32_t *const seen_ = m_.place<std::int32_t>(kSeen), *const lessons_ =
                                                                 seen_ + DF_MOST_CLASSES;
};
