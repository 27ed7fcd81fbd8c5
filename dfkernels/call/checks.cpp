#include "call/checks.h"

#include <stdexcept>
#include <string>

namespace df {
namespace {

// With these limits, no product of sizes that a kernel forms can overflow.
constexpr Index kLongestSide = Index(1) << 16, kMostRows = Index(1) << 30;

void check_range(const char* name, Index value, Index least, Index most) {
  if (least <= value && value <= most) return;
  throw std::invalid_argument(std::string(name) + " is " + std::to_string(value) + ", expected " +
                              std::to_string(least) + " to " + std::to_string(most));
}

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void check_span(const char* name, const void* data, Index count, Type type, Type expected,
                std::initializer_list<Index> shape) {
  if (type != expected || !data) {
    throw std::invalid_argument(std::string(name) + " is missing or has the wrong type");
  }
  Index size = 1;
  for (const Index extent : shape) {
    require(!__builtin_mul_overflow(size, extent, &size), "a tensor's size overflows");
  }
  if (count != size) {
    throw std::invalid_argument(std::string(name) + " has " + std::to_string(count) +
                                " elements, expected " + std::to_string(size));
  }
}

void check(const LayerShape& shape) {
  check_range("the layer's index", shape.index, 0, kLongestSide);
  check_range("in_channels", shape.in_channels, 1 + shape.labelled(), kLongestSide);
  check_range("out_channels", shape.out_channels, 1, kLongestSide);
  check_range("cells", shape.cells, 0, kMostRows);
  check_range("pool", shape.pool, 0, 1);
  check_range("height", shape.height, 1 + shape.pool, kLongestSide);
  check_range("width", shape.width, 1 + shape.pool, kLongestSide);
}

void check(const Chunk& chunk) {
  check_range("images", chunk.images, 1, kMostRows);
  check_range("rows", chunk.rows, 1, kMostRows / chunk.images);
  check_range("group_size", chunk.group_size, 1, kMostRows);
  check_range("statistics_rows", chunk.statistics_rows, 1, chunk.rows);
}

void check(const Clock& clock) {
  check("step", clock.step, {1});
  check("rate", clock.rate, {3});
  check("fault", clock.fault, {1});
}

void check(const Parameters& op) {
  const LayerShape& shape = op.shape;
  check(shape), check(op.clock);
  check("weight", op.weight.value, {shape.out_channels, shape.in_channels, 9});
  check("the weight's state", op.weight.state, {3, 9, shape.in_padded(), shape.out_padded()});
  if (op.weight.direction) check("direction", op.weight.direction, {op.weight.value.count});
  check("bias", op.bias.value, {shape.out_channels});
  check("the bias's state", op.bias.state, {3, shape.out_padded()});
  check("running_mean", op.running_mean, {shape.in_channels});
  check("running_var", op.running_var, {shape.in_channels});
  check("moments", op.moments, {2, shape.in_channels});
  if (shape.cells && shape.scored) {
    const Index classes = op.offsets.value.count;
    check("offsets", op.offsets.value, {classes});
    check("the offsets' state", op.offsets.state, {3, classes});
    check("anchors", op.anchors.value, {classes, shape.features()});
    check("the anchors' state", op.anchors.state, {3, classes, shape.features()});
  }
  if (!shape.labelled()) return;
  const Index classes = op.embedding.value.count / shape.pixels();
  check("embedding", op.embedding.value, {classes, shape.pixels()});
  check("the embedding's state", op.embedding.state, {3, classes, shape.pixels()});
}

void check(const Input& input, const LayerShape& shape, const Chunk& chunk, Index labelled_rows) {
  if (shape.cells) check_range("the anchored form's rows", chunk.rows, 1, 1);
  check("the input's statistics", input.statistics, {chunk.groups(), 3, shape.in_padded()});
  if (!shape.planar()) {
    return check("x", input.x, {chunk.images, chunk.rows, shape.pixels(), shape.in_padded()});
  }
  check_range("classes", input.classes, 2, kMostRows);
  check("pixels", input.x, {chunk.images, shape.colours(), shape.pixels()});
  if (shape.labelled()) check("embedding", input.embedding, {input.classes, shape.pixels()});
  check("labels", input.labels, {chunk.images, chunk.rows});
  for (Index image = 0; image < chunk.images; ++image) {
    for (Index row = 0; row < (labelled_rows < 0 ? chunk.rows : labelled_rows); ++row) {
      check_range("a label", input.labels[image * chunk.rows + row], 0, input.classes - 1);
    }
  }
}

void check(const Anchoring& op, const LayerShape& shape, const Chunk& chunk, bool training) {
  check_range("classes", op.classes, 2, kMostRows);
  check("anchors", op.anchors, {op.classes, shape.features()});
  check("offsets", op.offsets, {op.classes});
  check("energy", op.energy, {chunk.images, shape.features_padded()});
  if (!training) return;
  check("slopes", op.slopes, {chunk.images, op.classes});
  check("labels", op.labels, {chunk.images});
  for (Index i = 0; i < chunk.images; ++i) check_range("a label", op.labels[i], 0, op.classes - 1);
}

void check(const Error& error, const LayerShape& shape, const Chunk& chunk) {
  const Index pixels = shape.out_pixels(), channels = shape.out_padded();
  check_range("senders", error.senders, 1 - error.own_terms(), kMostSenders);
  check("h", error.h, {chunk.images, chunk.rows, pixels, channels});
  if (shape.pool) check("choice", error.choice, {chunk.images, chunk.rows, pixels, channels});
  if (shape.cells) {
    require(error.dense && error.pulls_all && (error.dense_messages || !error.senders),
            "the anchored form's one row is always live");
    if (error.pull) check("pull", error.pull, {chunk.images, shape.grid(), channels});
  } else {
    if (error.pull) check("pull", error.pull, {chunk.images, 2});
    check("hardest", error.hardest, {error.terms(), chunk.images});
    for (Index i = 0; i < error.hardest.count; ++i) {
      check_range("a hardest negative", error.hardest[i], 1, chunk.rows - 1);
    }
  }
  if (!error.senders) return;
  check("messages", error.messages,
        {error.senders, chunk.images, error.message_rows(chunk), pixels, channels});
  check("the messages' sums", error.sums, {error.senders, chunk.groups(), 2, channels});
  check("the output's statistics", error.statistics, {chunk.groups(), 3, channels});
}

}  // namespace df
