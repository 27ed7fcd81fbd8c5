// Computes batch norm, a residual sum and an activation in one pass, and their gradients in two.
//
// Forward   reads x and any residual; writes each group's statistics, and y
// Backward  reads x and grad_y, and y after a residual; writes grad_x, any grad_residual, and each
//           group's sums
// Never in memory: the normalised x, or the sum before the activation
#include "call/checks.h"
#include "fusion/activation.h"
#include "fusion/normalise.h"

namespace df {
namespace {

// A task is a run of one group's pixels. It is short enough to stay in the L1 or L2 cache while its
// channels are taken a few at a time, and to be summed in float32.
class Runs {
 public:
  explicit Runs(const BatchNorm& op)
      : op_(op),
        length_(std::max<Index>(kFloats / op.channels, 32)),
        per_group_(ceil_div(op.micro_batch.images_in(0) * op.pixels, length_)) {}

  Index count() const { return op_.micro_batch.groups() * per_group_; }
  Index group(Index run) const { return run / per_group_; }
  Range of_group(Index group) const { return {group * per_group_, (group + 1) * per_group_}; }

  // Returns offsets into x. A short last group has some empty runs.
  Range offsets(Index run) const {
    const Index begin = op_.micro_batch.begin(group(run)) * op_.pixels + run % per_group_ * length_;
    const Index end =
        std::clamp(op_.micro_batch.end(group(run)) * op_.pixels, begin, begin + length_);
    return {begin * op_.channels, end * op_.channels};
  }

 private:
  static constexpr Index kFloats = 8 << 10;
  const BatchNorm& op_;
  const Index length_, per_group_;
};

// Holds the factors of one vector of channels.
struct Affine {
  Vec mean, inverse_std, gain, shift;

  DF_INLINE Affine(const BatchNorm& op, const Statistics& statistics, Index c)
      : mean(load(statistics.mean + c)),
        inverse_std(load(statistics.inverse_std + c)),
        gain(inverse_std * load(&op.scale[c])),
        shift(load(&op.shift[c])) {}

  DF_INLINE Vec operator()(Vec x) const { return (x - mean) * gain + shift; }
};

// Calls body(offset, factors, channel) for every vector of a run, in the order of memory.
template <class Body>
DF_INLINE void for_vectors(const BatchNorm& op, const Runs& runs, Index run, const Body& body) {
  const Statistics statistics(op.statistics.data, runs.group(run), op.channels);
  const Range offsets = runs.offsets(run);
  const Index channels = op.channels;
  for (Index pixel = offsets.begin; pixel < offsets.end; pixel += channels) {
    for (Index c = 0; c < channels; c += kLanes) body(pixel + c, Affine(op, statistics, c), c);
  }
}

// Writes a run's mean and squared deviations, as (2, channels).
void measure_run(const BatchNorm& op, Range offsets, float* moments) {
  const Index channels = op.channels;
  const float *x = op.x.data, count = float(offsets.size() / channels);
  std::fill_n(moments, 2 * channels, 0.0f);
  if (!offsets.size()) return;
  for (Index pixel = offsets.begin; pixel < offsets.end; pixel += channels) {
    for (Index c = 0; c < channels; c += kLanes) {  // the first pixel is the origin, for precision
      store(moments + c, load(moments + c) + (load(x + pixel + c) - load(x + offsets.begin + c)));
    }
  }
  for_channels(channels, [&](Index c, auto vecs) DF_LAMBDA {
    constexpr int kVecs = decltype(vecs)::value;
    Vec mean[kVecs], squares[kVecs] = {};
    DF_UNROLL for (int v = 0; v < kVecs; ++v) mean[v] =
        load(x + offsets.begin + c + v * kLanes) + load(moments + c + v * kLanes) / count;
    for (Index p = offsets.begin + c; p < offsets.end; p += channels) {
      DF_UNROLL for (int v = 0; v < kVecs; ++v) {
        const Vec gap = load(x + p + v * kLanes) - mean[v];
        squares[v] += gap * gap;
      }
    }
    DF_UNROLL for (int v = 0; v < kVecs; ++v) store(moments + c + v * kLanes, mean[v]),
        store(moments + channels + c + v * kLanes, squares[v]);
  });
}

void batch_norm(const BatchNorm& op, Call& call) {
  check(op);
  const Runs runs(op);
  const Index channels = op.channels, lines = channels / kLine;
  float* moments = call.scratch(op.batch_statistics ? runs.count() * 2 * channels : 0);
  call.start();

  if (op.batch_statistics) {
    call.parallel_for(runs.count(), [&](Index run, int) {
      measure_run(op, runs.offsets(run), moments + run * 2 * channels);
    });
    call.parallel_for(op.micro_batch.groups() * lines, [&](Index task, int) {
      const Index group = task / lines, first = task % lines * kLine;
      Moments total[kLine];
      for (Index run = runs.of_group(group).begin; run < runs.of_group(group).end; ++run) {
        const double count = double(runs.offsets(run).size() / channels);
        const float* part = moments + run * 2 * channels + first;
        for (Index c = 0; count && c < kLine; ++c)
          total[c].merge({count, part[c], part[channels + c]});
      }
      for (Index c = 0; c < kLine; ++c)
        total[c].write(op.statistics.data, group, first + c, channels);
    });
  }
  call.parallel_for(op.y ? runs.count() : 0, [&](Index run, int) {
    const float *x = op.x.data, *residual = op.residual ? op.residual.data : nullptr;
    float* y = op.y.data;
    with_activation(op.activation, [&](const auto activation) DF_LAMBDA {
      for_vectors(op, runs, run, [&](Index i, const Affine& affine, Index) DF_LAMBDA {
        const Vec z = affine(load(x + i));
        store(y + i, activation(residual ? z + load(residual + i) : z));
      });
    });
  });
}

void batch_norm_backward(const BatchNormBackward& op, Call& call) {
  const BatchNorm& forward = op.forward;
  check(forward);
  const Index channels = forward.channels, size = 2 * channels;
  check("grad_y", op.grad_y, {forward.x.count}), check("grad_x", op.grad_x, {forward.x.count});
  check("sums", op.sums, {forward.micro_batch.groups(), 2, channels});
  require(!op.grad_residual || forward.activation <= Activation::kRelu,
          "only ReLU follows a residual");
  if (op.grad_residual)
    check("grad_residual", op.grad_residual, {forward.x.count}),
        check("y", forward.y, {forward.x.count});
  const Runs runs(forward);
  float* parts = call.scratch(runs.count() * size);
  double* total = call.scratch<double>(size);
  call.start();

  const float *x = forward.x.data, *y = forward.y.data, *grad_y = op.grad_y.data;
  float *grad_x = op.grad_x.data, *masked = op.grad_residual ? op.grad_residual.data : nullptr;
  call.parallel_for(runs.count(), [&](Index run, int) {
    float* sums = parts + run * size;
    std::fill_n(sums, size, 0.0f);
    with_activation(forward.activation, [&](const auto activation) DF_LAMBDA {
      for_vectors(forward, runs, run, [&](Index i, const Affine& affine, Index c) DF_LAMBDA {
        const Vec value = load(x + i);
        const Vec grad =
            activation.backward(load(grad_y + i), masked ? load(y + i) : affine(value));
        if (masked) store(masked + i, grad);
        store(sums + c, load(sums + c) + grad);
        store(sums + channels + c,
              load(sums + channels + c) + grad * (value - affine.mean) * affine.inverse_std);
      });
    });
  });
  for (Index group = 0; group < forward.micro_batch.groups(); ++group) {
    std::fill_n(total, size, 0.0);
    for (Index run = runs.of_group(group).begin; run < runs.of_group(group).end; ++run) {
      for (Index i = 0; i < size; ++i) total[i] += parts[run * size + i];
    }
    for (Index i = 0; i < size; ++i) op.sums[group * size + i] = float(total[i]);
  }
  call.parallel_for(runs.count(), [&](Index run, int) {
    const Index group = runs.group(run),
                count = forward.micro_batch.images_in(group) * forward.pixels;
    const float *sums = &op.sums[group * size],
                share = forward.batch_statistics ? 1 / float(count) : 0;
    with_activation(forward.activation, [&](const auto activation) DF_LAMBDA {
      for_vectors(forward, runs, run, [&](Index i, const Affine& affine, Index c) DF_LAMBDA {
        const Vec value = load(x + i);
        const Vec grad =
            masked ? load(masked + i) : activation.backward(load(grad_y + i), affine(value));
        const Vec through =
            load(sums + c) + load(sums + channels + c) * (value - affine.mean) * affine.inverse_std;
        store(grad_x + i, affine.gain * (grad - share * through));
      });
    });
  });
}

}  // namespace
}  // namespace df

df::Index df_batch_norm(const df::BatchNorm* op, df::Index bytes, df::Context* context) {
  return df::enter(op, bytes, context, df::batch_norm);
}

df::Index df_batch_norm_backward(const df::BatchNormBackward* op, df::Index bytes,
                                 df::Context* context) {
  return df::enter(op, bytes, context, df::batch_norm_backward);
}
