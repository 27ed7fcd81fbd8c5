#include "call/checks.h"

#include <algorithm>
#include <cstring>

#include "call/call.h"

namespace df {
namespace {

void check_range(const char* name, Index value, Index least, Index most) {
  if (value < least || value > most)
    fail("%s is %lld, expected %lld to %lld", name, value, least, most);
}

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) fail("%s", message);
}

void check_span(const char* name, const void* data, Index count, Type type, Type expected,
                std::initializer_list<Index> shape) {
  if (type != expected || !data) fail("%s is missing or has the wrong type", name);
  Index size = 1;
  for (const Index extent : shape) {
    require(!__builtin_mul_overflow(size, extent, &size), "a tensor's size overflows");
  }
  if (count != size) fail("%s has %lld elements, expected %lld", name, count, size);
}

void check(const Geometry& geometry) {
  check_range("in_channels", geometry.in_channels, 1, kLongestSide);
  check_range("out_channels", geometry.out_channels, 1, kLongestSide);
  check_range("channel_multiple", geometry.channel_multiple, kLine, kLine);
  check_range("pool", geometry.pool, 0, 1);
  check_range("depthwise", geometry.depthwise, 0, !geometry.planar);
  check_range("height", geometry.height, 1, kLongestSide);
  check_range("width", geometry.width, 1, kLongestSide);
  const auto check_axis = [](Index side, Index kernel, Index stride, Index padding) {
    check_range("the kernel's side", kernel, 1, kLongestSide);
    check_range("the stride", stride, 1, kLongestSide);
    check_range("the padding", padding, std::max<Index>(ceil_div(kernel - side, 2), 0), kernel - 1);
  };
  check_axis(geometry.height, geometry.kernel_height, geometry.stride_height,
             geometry.padding_height);
  check_axis(geometry.width, geometry.kernel_width, geometry.stride_width, geometry.padding_width);
  check_range("the values in a patch", geometry.taps() * geometry.in_padded(), 1, kLargestPatch);
  check_range("the width to pool", geometry.conv_width(), 1 + geometry.pool, 2 * kLongestSide);
  require(!geometry.depthwise || geometry.in_channels == geometry.out_channels,
          "a depthwise convolution keeps its channels");
}

bool same(const Geometry& a, const Geometry& b) { return std::memcmp(&a, &b, sizeof a) == 0; }

void check(const Cells& cells, const Geometry& geometry, const MicroBatch& micro_batch) {
  check_range("the cells down", cells.down, 1, geometry.out_height());
  check_range("the cells across", cells.across, 1, geometry.out_width());
  check_range("the rows of an image with cells", micro_batch.rows, 1, 1);
}

void check(const MicroBatch& micro_batch, bool measures) {
  check_range("images", micro_batch.images, 1, kMostRows);
  check_range("rows", micro_batch.rows, 1, kMostRows / micro_batch.images);
  check_range("group_size", micro_batch.group_size, 1, kMostRows);
  check_range("statistics_rows", micro_batch.statistics_rows, measures, micro_batch.rows);
}

void check(const Selection& selection, const MicroBatch& micro_batch, bool made) {
  check_range("the rows to select from", selection.rows, 1, kMostRows / micro_batch.images);
  check_range("the kept rows' count", selection.count, 1, selection.rows);
  const Index rows = made ? selection.count : selection.rows;
  check_range("rows", micro_batch.rows, rows, rows);
  check("kept", selection.kept, {micro_batch.images, selection.count});
  for (Index i = 0; made && i < selection.kept.count; ++i) {
    check_range("a kept row", selection.kept[i], 0, selection.rows - 1);
  }
}

void check(Activation activation) {
  check_range("the activation", Index(activation), 0, Index(Activation::kHardswish));
}

void check(const BatchNorm& op) {
  check(op.activation);
  require(!op.residual || op.activation <= Activation::kRelu, "only ReLU follows a residual");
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
  const Geometry& geometry = op.geometry;
  check(geometry), check(op.step_state);
  const auto check_state = [](const char* name, const ParameterState& learned,
                              std::initializer_list<Index> shape) {
    if (learned.state || learned.direction) check(name, learned.state, shape);
  };
  check("weight", op.weight.value, {geometry.weights()});
  check_state("the weight's state", op.weight,
              {3, geometry.taps(), geometry.packed_channels(), geometry.out_padded()});
  if (op.weight.direction) check("direction", op.weight.direction, {geometry.weights()});
  check("bias", op.bias.value, {geometry.out_channels});
  check_state("the bias's state", op.bias, {3, geometry.out_padded()});
  if (op.moments) {
    check("running_mean", op.running_mean, {geometry.in_channels});
    check("running_var", op.running_var, {geometry.in_channels});
    check("moments", op.moments, {2, geometry.in_channels});
  }
  for (const Maybe<ParameterState>* learned : {&op.embedding, &op.anchors, &op.offsets}) {
    if (!*learned) continue;
    check("a parameter", learned->value, {learned->value.count});
    check_state("a parameter's state", *learned, {3, learned->value.count});
  }
}

void check(const Input& input, const Geometry& geometry, const MicroBatch& micro_batch,
           Index labelled_rows) {
  const Index images = micro_batch.images, rows = micro_batch.rows, pixels = geometry.pixels();
  if (input.statistics || geometry.planar) {
    check("the input's statistics", input.statistics,
          {micro_batch.groups(), 3, geometry.in_padded()});
  }
  check(input.activation);
  if (input.scale || input.activation != Activation::kNone) {
    require(input.statistics && !geometry.planar && !geometry.is_usual(),
            "only a direct convolution scales and activates a normalised input");
    check("scale", input.scale, {geometry.in_padded()});
    check("shift", input.shift, {geometry.in_padded()});
  }
  if (geometry.planar) {
    check_range("the image's channels", input.colours(geometry), 1, kLongestSide);
    require(!input.selection, "a planar input's rows cannot be selected");
    check("pixels", input.x, {images, input.colours(geometry), pixels});
  } else {
    require(!input.embedding, "only a planar input takes an embedding");
    if (input.selection) check(input.selection, micro_batch, true);
    check("x", input.x,
          {images, input.selection ? input.selection.rows : rows, pixels, geometry.in_padded()});
  }
  if (!input.labels && !input.embedding) return;
  check_range("classes", input.classes, 2, kMostRows);
  if (input.embedding) check("embedding", input.embedding, {input.classes, pixels});
  check("labels", input.labels, {images, rows});
  for (Index image = 0; image < images; ++image) {
    for (Index row = 0; row < (labelled_rows < 0 ? rows : labelled_rows); ++row) {
      check_range("a label", input.labels[image * rows + row], 0, input.classes - 1);
    }
  }
}

void check(const Anchors& op, const Geometry& geometry, const MicroBatch& micro_batch,
           bool training) {
  check(op.cells, geometry, micro_batch);
  check_range("classes", op.classes, 2, kMostRows);
  check("anchors", op.anchors, {op.classes, op.cells.features(geometry)});
  check("offsets", op.offsets, {op.classes});
  check("energy", op.energy, {micro_batch.images, op.cells.stride(geometry)});
  if (!training) return;
  check("grad_goodness", op.grad_goodness, {micro_batch.images, op.classes});
  check("labels", op.labels, {micro_batch.images});
  for (Index i = 0; i < micro_batch.images; ++i)
    check_range("a label", op.labels[i], 0, op.classes - 1);
}

void check(const GradOutput& op, const Geometry& geometry, const MicroBatch& micro_batch) {
  const Index images = micro_batch.images, rows = micro_batch.rows, groups = micro_batch.groups();
  const Index pixels = geometry.out_pixels(), channels = geometry.out_padded();
  check_range("upper_losses", op.upper_losses, 1 - op.own_terms(), kMostUpperLosses);
  if (op.h || op.grad_energy || op.statistics || !op.dense_grad_inputs) {
    check("h", op.h, {images, rows, pixels, channels});
  }
  if (geometry.pool) check("pool_indices", op.pool_indices, {images, rows, pixels, channels});
  if (op.cells) {
    check(op.cells, geometry, micro_batch);
    check("grad_energy", op.grad_energy, {images, op.cells.count(), channels});
  } else if (op.grad_energy) {
    check("grad_energy", op.grad_energy, {images, rows});
  }
  if (op.hardest || !op.dense || (op.upper_losses && !op.dense_grad_inputs)) {
    check("hardest", op.hardest, {op.terms(), images});
    for (Index i = 0; i < op.hardest.count; ++i) {
      check_range("a hardest negative", op.hardest[i], 1, rows - 1);
    }
  }
  if (!op.upper_losses) return;
  check("grad_inputs", op.grad_inputs,
        {op.upper_losses, images, op.grad_input_rows(micro_batch), pixels, channels});
  if (!op.statistics) return;
  check("the output's statistics", op.statistics, {groups, 3, channels});
  if (!micro_batch.statistics_rows) return;
  check("the sums of grad_inputs", op.sums, {op.upper_losses, groups, 2, channels});
}

}  // namespace df
