#include "fusion/anchors.h"

#include "fusion/adam.h"
#include "fusion/loss.h"
#include "machine/registers.h"
#include "machine/transpose.h"

namespace df {
namespace {

constexpr int kClasses = 3;  // with four images, twelve sums in registers

// Calls body(cell, its lines, its columns).
template <class Body>
void for_cells(const Geometry& geometry, const Cells& cells, const Body& body) {
  const auto [down, across] = cells;
  for (Index j = 0; j < across; ++j) {
    const Range columns = cell_extent(j, across, geometry.out_width());
    for (Index i = 0; i < down; ++i) {
      body(i * across + j, cell_extent(i, down, geometry.out_height()), columns);
    }
  }
}

// products[image][class] = the dot product of an energy and an anchor.
template <int Images, int Classes>
void multiply(const float* energy, Index stride, const float* anchors, Index features,
              float (&products)[AnchorScores::kImages][kClasses]) {
  Vec sums[Images][Classes] = {};
  const Index whole = features / kLanes * kLanes;
  for (Index f = 0; f < whole; f += kLanes) {
    DF_UNROLL for (int i = 0; i < Images; ++i) {
      DF_UNROLL for (int k = 0; k < Classes; ++k) {
        sums[i][k] += load(energy + i * stride + f) * load(anchors + k * features + f);
      }
    }
  }
  DF_UNROLL for (int i = 0; i < Images; ++i) {
    DF_UNROLL for (int k = 0; k < Classes; ++k) products[i][k] = sum_lanes(sums[i][k]);
  }
  for (Index f = whole; f < features; ++f) {
    for (int i = 0; i < Images; ++i) {
      for (int k = 0; k < Classes; ++k)
        products[i][k] += energy[i * stride + f] * anchors[k * features + f];
    }
  }
}

}  // namespace

AnchorScores::AnchorScores(const Forward& op, Call& call)
    : op_(op),
      cells_(op.epilogue.anchors ? op.epilogue.anchors.cells : Cells{}),
      scratch_(call.scratch_per_thread(std::min(kImages, op.micro_batch.images) * cells_.count() *
                                       op.geometry.out_padded())) {}

void AnchorScores::sum_energy(Index image, int thread) const {
  const Geometry& geometry = op_.geometry;
  const Index channels = geometry.out_padded(), line = geometry.out_width() * channels;
  const float* h = &op_.h[image * geometry.out_height() * line];
  float* by_cell = scratch_[thread];
  for_cells(geometry, cells_, [&](Index cell, Range lines, Range columns) {
    const float share = 1 / float(lines.size() * columns.size());
    for_channels(channels, [&](Index c, auto vecs) DF_LAMBDA {
      constexpr int kVecs = decltype(vecs)::value;
      Vec sums[kVecs] = {};
      for (Index y = lines.begin; y < lines.end; ++y) {
        for (Index x = columns.begin; x < columns.end; ++x) {
          DF_UNROLL for (int v = 0; v < kVecs; ++v) {
            const Vec value = load(h + y * line + x * channels + c + v * kLanes);
            sums[v] += value * value;
          }
        }
      }
      DF_UNROLL for (int v = 0; v < kVecs; ++v)
          store(by_cell + cell * channels + c + v * kLanes, share * sums[v]);
    });
  });
  float* energy = &op_.epilogue.anchors.energy[image * cells_.stride(geometry)];
  transpose(by_cell, channels, energy, cells_.count(), cells_.count(), geometry.out_channels);
  std::fill(energy + cells_.features(geometry), energy + cells_.stride(geometry), 0.0f);
}

void AnchorScores::score(Range images, int thread) const {
  find_goodness(images);
  if (!op_.epilogue.loss) return;
  for (Index image = images.begin; image < images.end; ++image) take_loss_over_classes(op_, image);
  find_grad_energy(images, scratch_[thread]);
}

void AnchorScores::find_goodness(Range images) const {
  const Anchors& op = op_.epilogue.anchors;
  const Index features = cells_.features(op_.geometry), stride = cells_.stride(op_.geometry);
  const float scale = 1 / std::sqrt(float(features));
  for (Index k = 0; k < op.classes; k += kClasses) {
    float products[kImages][kClasses];
    with_constant<kImages>(images.size(), [&](auto count) {
      with_constant<kClasses>(op.classes - k, [&](auto classes) {
        multiply<decltype(count)::value, classes>(&op.energy[images.begin * stride], stride,
                                                  &op.anchors[k * features], features, products);
      });
    });
    for (Index i = 0; i < images.size(); ++i) {
      for (Index j = k; j < std::min(k + kClasses, op.classes); ++j) {
        op_.epilogue.goodness[(images.begin + i) * op.classes + j] =
            scale * products[i][j - k] + op.offsets[j];
      }
    }
  }
}

void AnchorScores::find_grad_energy(Range images, float* flat) const {
  constexpr Index kStreams = 12;  // anchors that are read side by side
  const Anchors& op = op_.epilogue.anchors;
  const Geometry& geometry = op_.geometry;
  const Index features = cells_.features(geometry), whole = features / kLanes * kLanes,
              classes = op.classes;
  const float* grad_goodness = &op.grad_goodness[images.begin * classes];
  for (Index first = 0; first < classes; first += kStreams) {
    const Index last = std::min(first + kStreams, classes);
    for (Index f = 0; f < whole; f += kPanel) {
      with_block<kImages>(images.size(), whole - f, [&](auto lines, auto vecs) DF_LAMBDA {
        const auto result = [&](int i, int c) DF_LAMBDA { return flat + i * features + f + c; };
        RegisterBlock<lines, vecs> block(first > 0, result);
        for (Index k = first; k < last; ++k) {
          block.add_outer_product([&](int i) DF_LAMBDA { return grad_goodness + i * classes + k; },
                                  [&](int c)
                                      DF_LAMBDA { return &op.anchors[k * features + f + c]; });
        }
        block.save(result);
      });
    }
  }
  const Index grid = cells_.count(), channels = geometry.out_padded();
  for (Index i = 0; i < images.size(); ++i, flat += features, grad_goodness += classes) {
    for (Index f = whole; f < features; ++f) {
      flat[f] = 0;
      for (Index k = 0; k < classes; ++k)
        flat[f] += grad_goodness[k] * op.anchors[k * features + f];
    }
    float* grad_energy = &op_.epilogue.loss.grad_energy[(images.begin + i) * grid * channels];
    if (channels > geometry.out_channels) std::fill_n(grad_energy, grid * channels, 0.0f);
    transpose(flat, grid, grad_energy, channels, geometry.out_channels, grid);
    for_cells(geometry, cells_, [&](Index cell, Range lines, Range columns) {
      const float weight =
          float(geometry.out_pixels()) / float(grid * lines.size() * columns.size());
      for (Index c = cell * channels; c < (cell + 1) * channels; c += kLanes) {
        store(grad_energy + c, weight * load(grad_energy + c));
      }
    });
  }
}

void update_anchors(const Update& op, const Call& call) {
  constexpr Index kSpan = kSmall ? 32 : 512;  // features in a task
  const Anchors& anchors = op.anchors;
  const Optimiser& optimiser = op.optimiser;
  const Index features = anchors.cells.features(op.geometry),
              stride = anchors.cells.stride(op.geometry);
  const Index classes = anchors.classes, images = op.micro_batch.images;
  const Index blocks = ceil_div(classes, kBlockLines);
  const float* grad_goodness = anchors.grad_goodness.data;
  const Adam adam(optimiser, 1 / (float(optimiser.batch) * std::sqrt(float(features))));
  call.parallel_for(ceil_div(features, kSpan) * blocks, [&](Index task, int) {
    const Index k = task % blocks * kBlockLines, first = task / blocks * kSpan;
    const Index count = std::min(kSpan, features - first), padded = round_up(count, kLanes);
    alignas(64) float gradient[kBlockLines][kSpan];
    for (Index f = 0; f < count; f += kPanel) {
      with_block(classes - k, padded - f, [&](auto lines, auto vecs) DF_LAMBDA {
        const auto result = [&](int j, int c) DF_LAMBDA { return gradient[j] + f + c; };
        RegisterBlock<lines, vecs> block(false, result);
        for (Index i = 0; i < images; ++i) {
          block.add_outer_product(
              [&](int j) DF_LAMBDA { return grad_goodness + i * classes + k + j; },
              [&](int c) DF_LAMBDA { return &anchors.energy[i * stride + first + f + c]; });
        }
        block.save(result);
      });
    }
    for (Index j = k; j < std::min(k + kBlockLines, classes); ++j) {
      for (Index f = 0; f < count; f += kLanes) {
        adam.take(optimiser.parameters.anchors, load(gradient[j - k] + f), j * features + first + f,
                  count - f);
      }
    }
  });
  const Adam of_offsets(optimiser, 1 / float(optimiser.batch));
  for (Index k = 0; k < classes; k += kLanes) {
    Vec sum{};
    for (Index lane = 0; lane < std::min<Index>(kLanes, classes - k); ++lane) {
      for (Index i = 0; i < images; ++i) sum[lane] += grad_goodness[i * classes + k + lane];
    }
    of_offsets.take(optimiser.parameters.offsets, sum, k, classes - k);
  }
}

}  // namespace df
