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

void check(const MicroBatch& micro_batch) {
  check_range("images", micro_batch.images, 1, kMostRows);
  check_range("rows", micro_batch.rows, 1, kMostRows / micro_batch.images);
  check_range("group_size", micro_batch.group_size, 1, kMostRows);
  check_range("statistics_rows", micro_batch.statistics_rows, 1, micro_batch.rows);
}

void check(const BatchNorm& op) {
  check(op.micro_batch);
  check_range("rows", op.micro_batch.rows, 1, 1);
  check_range("pixels", op.pixels, 1, kLongestSide * kLongestSide);
  check_range("channels", op.channels, kLine, kLongestSide);
  require(op.channels % kLine == 0, "channels must be padded to a multiple of 16");
  check("x", op.x, {op.micro_batch.images, op.pixels, op.channels});
  check("statistics", op.statistics, {op.micro_batch.groups(), 3, op.channels});
  check("scale", op.scale, {op.channels}), check("shift", op.shift, {op.channels});
  if (op.residual) check("residual", op.residual, {op.x.count});
  if (op.y) check("y", op.y, {op.x.count});
}

void check(const StepState& step_state) {
  check("step", step_state.step, {1});
  check("rate", step_state.rate, {3});
  check("fault", step_state.fault, {1});
}

void check(const Parameters& op) {
  const LayerShape& shape = op.shape;
  check(shape), check(op.step_state);
  check("weight", op.weight.value, {shape.out_channels, shape.in_channels, 9});
  check("bias", op.bias.value, {shape.out_channels});
  if (op.weight.grad || op.bias.grad) {
    require(shape.index && !shape.scored, "only a layer without a label returns plain gradients");
    check("the weight's grad", op.weight.grad, {op.weight.value.count});
    return check("the bias's grad", op.bias.grad, {shape.out_channels});
  }
  require(!op.embedding.grad && !op.anchors.grad && !op.offsets.grad,
          "only a weight and its bias return plain gradients");
  check("the weight's state", op.weight.state, {3, 9, shape.in_padded(), shape.out_padded()});
  if (op.weight.direction) check("direction", op.weight.direction, {op.weight.value.count});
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

void check(const Input& input, const LayerShape& shape, const MicroBatch& micro_batch,
           Index labelled_rows) {
  if (shape.cells) check_range("the anchored form's rows", micro_batch.rows, 1, 1);
  check("the input's statistics", input.statistics, {micro_batch.groups(), 3, shape.in_padded()});
  if (!shape.planar()) {
    return check("x", input.x,
                 {micro_batch.images, micro_batch.rows, shape.pixels(), shape.in_padded()});
  }
  check_range("classes", input.classes, 2, kMostRows);
  check("pixels", input.x, {micro_batch.images, shape.colours(), shape.pixels()});
  if (shape.labelled()) check("embedding", input.embedding, {input.classes, shape.pixels()});
  check("labels", input.labels, {micro_batch.images, micro_batch.rows});
  for (Index image = 0; image < micro_batch.images; ++image) {
    for (Index row = 0; row < (labelled_rows < 0 ? micro_batch.rows : labelled_rows); ++row) {
      check_range("a label", input.labels[image * micro_batch.rows + row], 0, input.classes - 1);
    }
  }
}

void check(const Anchors& op, const LayerShape& shape, const MicroBatch& micro_batch,
           bool training) {
  check_range("classes", op.classes, 2, kMostRows);
  check("anchors", op.anchors, {op.classes, shape.features()});
  check("offsets", op.offsets, {op.classes});
  check("energy", op.energy, {micro_batch.images, shape.features_padded()});
  if (!training) return;
  check("grad_goodness", op.grad_goodness, {micro_batch.images, op.classes});
  check("labels", op.labels, {micro_batch.images});
  for (Index i = 0; i < micro_batch.images; ++i)
    check_range("a label", op.labels[i], 0, op.classes - 1);
}

void check(const GradOutput& grad_output, const LayerShape& shape, const MicroBatch& micro_batch) {
  const Index pixels = shape.out_pixels(), channels = shape.out_padded();
  check_range("upper_losses", grad_output.upper_losses, 1 - grad_output.own_terms(),
              kMostUpperLosses);
  check("h", grad_output.h, {micro_batch.images, micro_batch.rows, pixels, channels});
  if (shape.pool)
    check("pool_indices", grad_output.pool_indices,
          {micro_batch.images, micro_batch.rows, pixels, channels});
  if (shape.cells) {
    require(grad_output.dense && grad_output.all_negatives &&
                (grad_output.dense_grad_inputs || !grad_output.upper_losses),
            "the anchored form's one row is always live");
    if (grad_output.grad_energy)
      check("grad_energy", grad_output.grad_energy, {micro_batch.images, shape.grid(), channels});
  } else {
    if (grad_output.grad_energy)
      check("grad_energy", grad_output.grad_energy, {micro_batch.images, 2});
    check("hardest", grad_output.hardest, {grad_output.terms(), micro_batch.images});
    for (Index i = 0; i < grad_output.hardest.count; ++i) {
      check_range("a hardest negative", grad_output.hardest[i], 1, micro_batch.rows - 1);
    }
  }
  if (!grad_output.upper_losses) return;
  check("grad_inputs", grad_output.grad_inputs,
        {grad_output.upper_losses, micro_batch.images, grad_output.grad_input_rows(micro_batch),
         pixels, channels});
  check("the sums of grad_inputs", grad_output.sums,
        {grad_output.upper_losses, micro_batch.groups(), 2, channels});
  check("the output's statistics", grad_output.statistics, {micro_batch.groups(), 3, channels});
}

}  // namespace df
