"""Defines the operands of each kernel, which are the contract of both fused back ends.

The structs of ``dfkernels/api.h`` have the same fields in the same order, and those of ``Forward``
and ``Feedback`` end with the layer's weight as well. Channels are last, and are padded with zeros
to ``C_in`` and ``C_out``.

Gradients are scaled, as in mixed-precision training. A layer holds the true gradient times ``batch
* unit(shape) / 2``, so the gradient of its own loss is ``grad_energy * h`` with a ``grad_energy``
near 1, which float16 can hold. ``Update.scale`` undoes that in float32.

The anchored form has one row for each image, and no wrong labels, embedding or hardest negative.
Its ``grad_energy`` has a value for each image, cell and channel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, Protocol

import torch
from torch import Tensor

from ..method.architecture import LayerShape

Launch = Callable[[], None]

# These are the values of the one-element ``fault`` tensor. Once it is set, no kernel changes a
# parameter.
NO_FAULT: Final = 0
BAD_LABEL: Final = -1
BAD_PIXEL: Final = -2  # a positive value is the ``fault_code`` of a layer whose loss is not finite


class BackendUnavailableError(RuntimeError):
    """The back end that was asked for cannot run here."""


def unit(shape: LayerShape) -> float:
    return shape.size / shape.features**0.5 if shape.cells else shape.size


@dataclass(frozen=True)
class MicroBatch:
    """Describes the part of a batch that goes through the layers together. It holds whole groups,
    each of which is a ghost batch with batch-norm statistics of its own."""

    images: int
    rows: int  # for each image: the positive row, then the negatives
    group_size: int
    statistics_rows: int  # the leading rows of each image that enter the statistics

    @property
    def groups(self) -> int:
        return -(-self.images // self.group_size)


@dataclass(frozen=True)
class Input:
    """Holds a layer's input. The first layer concatenates image and embedding as it loads them."""

    x: Tensor  # (images, rows, H, W, C_in); for a planar layer, the pixels (images, C, H, W)
    statistics: Tensor  # (groups, 3, C_in): mean, 1 / sqrt(variance + eps), variance
    labels: Tensor | None = None  # (images, rows), first layer only
    embedding: Tensor | None = None  # (classes, 1, H, W), first layer only
    classes: int = 0


@dataclass(frozen=True)
class GradOutput:
    """Holds the terms of the gradient at a layer's output. A kernel adds them as it loads them.

    One term comes from the layer's own loss, if there is a ``grad_energy``. The others are the
    ``grad_inputs`` of the layer above, one for each of ``upper_losses`` losses, and are taken at
    the *normalised* output. Each has two live rows, the positive and that loss's hardest negative,
    or every row with ``dense_grad_inputs``. With ``all_negatives`` the loss took the mean over the
    negatives, so each counts as the hardest. The anchored form sets all three flags.
    """

    h: Tensor  # (images, rows, H', W', C_out)
    pool_indices: Tensor | None  # like h, uint8: which of its four inputs the pool took
    hardest: Tensor | None  # (terms, images): the row of each term's hardest negative
    # This is the gradient of the loss by the mean of h squared. It is (images, 2), for the positive
    # and the hardest negative, or (images, cells, C_out) in the anchored form.
    grad_energy: Tensor | None
    upper_losses: int = 0
    grad_inputs: Tensor | None = None  # (upper_losses, images, live rows, H', W', C_out)
    sums: Tensor | None = None  # (upper_losses, groups, 2, C_out): of g, and of g * normalised h
    statistics: Tensor | None = None  # (groups, 3, C_out), of h
    dense: bool = False  # every row is live, not just the positive and each term's hardest
    dense_grad_inputs: bool = False
    all_negatives: bool = False
    relu: bool = True  # h is the output of a ReLU, whose derivative applies
    saturate: bool = True  # in float16. Loss scaling needs to see an overflow

    def live_rows(self, micro_batch: MicroBatch) -> int:
        return (
            micro_batch.rows
            if self.dense
            else 1 + (self.grad_energy is not None) + self.upper_losses
        )


@dataclass(frozen=True)
class StepState:
    """Holds the step count and the learning rate on the device, where a CUDA graph can advance
    them."""

    step: Tensor  # (1,) int64
    # These four float64 values are the peak rate, the steps of its decay (0 for none), the steps of
    # the warm-up, and 1 if the decay is linear.
    settings: Tensor
    rate: Tensor  # (3,): lr / (1 - beta1^step), 1 / sqrt(1 - beta2^step), lr
    fault: Tensor  # (1,) int32


@dataclass(frozen=True)
class Prepare:
    """Draws the wrong labels if asked to, then takes the first layer's statistics."""

    shape: LayerShape
    micro_batch: MicroBatch
    input: Input
    step_state: StepState
    draw: bool
    key: int
    first_image: int  # the index of the micro-batch's first image in its batch


@dataclass(frozen=True)
class Objective:
    """Describes a block's loss. Only the embedded form uses ``mean`` and ``reg``."""

    kind: int = 0  # an index into ``method.step_options.LOSSES``
    mean: bool = False
    constant: float = 0.0  # the margin, the threshold, SymBa's alpha, or the smoothing
    reg: float = 0.0


@dataclass(frozen=True)
class Anchors:
    """Holds a block's anchors, and what the forward kernel saves for their gradient."""

    anchors: Tensor | None = None  # (classes, C, cells down, cells across), not padded
    offsets: Tensor | None = None  # (classes,)
    energy: Tensor | None = None  # (images, features_padded), each laid out as an anchor is
    labels: Tensor | None = None  # (images, 1); this and the next in training only
    grad_goodness: Tensor | None = None  # (images, classes): d loss / d goodness
    classes: int = 0


@dataclass(frozen=True)
class Forward:
    """Computes a layer's output and, at the end of a block, the goodness and the loss."""

    shape: LayerShape
    micro_batch: MicroBatch
    input: Input
    bias: Tensor
    h: Tensor
    goodness: Tensor | None = None  # (images, rows); anchored: (images, classes)
    pool_indices: Tensor | None = None
    statistics: Tensor | None = None  # of h, for the next layer
    loss: Tensor | None = None  # (images,)
    hardest: Tensor | None = None  # (images,) int32
    grad_energy: Tensor | None = None  # see ``GradOutput``
    fault: Tensor | None = None
    fault_code: int = 0
    objective: Objective = Objective()
    anchoring: Anchors = Anchors()
    relu: bool = True


@dataclass(frozen=True)
class Feedback:
    """Computes the gradient at the normalised input of layer ``target``, from the gradient at the
    output of layer ``shape``. Under DF-O the two are one layer, and this is its dgrad."""

    shape: LayerShape
    target: LayerShape
    micro_batch: MicroBatch
    grad_output: GradOutput
    input: Input  # of the target
    grad_input: Tensor  # (images, live rows, H, W, C_in) of the target
    sums: Tensor | None  # (groups, 2, C_in) of the target, if batch norm's backward needs them
    scale: float  # converts the gradient scale of ``shape`` to that of the layer below
    projection: Tensor | None = None  # DF-R's (C_out, C_in); without it, the layer's weights
    pools: int = 0  # how many pools the projection crosses
    signs: bool = False  # each weight counts as its sign times the mean size of them all


@dataclass(frozen=True)
class ParameterState:
    """Holds a parameter in PyTorch's layout, and its optimiser state in the kernels' layout.

    ``state[0]`` accumulates the gradient over a batch's micro-batches. Once the step is applied it
    holds the old value, so that a step that fails later can be undone. ``state[1:]`` are Adam's
    moments.

    If there is a ``direction``, the optimiser is Muon and ``state[1]`` is its momentum. The kernel
    then leaves the value as it is, and writes the Nesterov momentum to ``direction``.
    """

    value: Tensor | None = None
    state: Tensor | None = None
    lr_scale: float = 1.0
    decay: float = 0.0  # decoupled, as in AdamW
    noise: float = 0.0  # the gradient is multiplied by 1 + noise * a standard normal value
    key: int = 0  # of that draw
    direction: Tensor | None = None  # a weight's only
    momentum: float = 0.0
    grad: Tensor | None = None  # in place of a state: it gets the gradient, in the value's layout


@dataclass(frozen=True)
class Parameters:
    """Holds everything that a step changes in one layer."""

    shape: LayerShape
    weight: ParameterState  # state (3, 9, C_in, C_out)
    bias: ParameterState  # state (3, C_out)
    embedding: ParameterState  # state (3, classes, 1, H, W), first layer only
    anchors: ParameterState  # state (3, *their shape), as for the offsets
    offsets: ParameterState
    running_mean: Tensor | None  # these three are missing if the weight has a ``grad``
    running_var: Tensor | None
    moments: Tensor | None  # (2, in_channels): their counterpart of a weight's ``state[0]``
    step_state: StepState


@dataclass(frozen=True)
class Update(Parameters):
    """Computes a layer's weight gradient (wgrad). With ``apply``, it also steps the optimiser and
    the running statistics."""

    micro_batch: MicroBatch
    input: Input
    grad_output: GradOutput
    anchoring: Anchors
    batch: int
    scale: float
    accumulate: bool  # an earlier micro-batch has left its gradient
    apply: bool


@dataclass(frozen=True)
class BatchNorm:
    """Computes ``y = relu?(normalised x * scale + shift + residual?)`` on its own, for ``ops``."""

    micro_batch: MicroBatch  # of one row an image
    pixels: int
    channels: int  # padded
    x: Tensor  # (images, pixels, channels)
    statistics: Tensor  # (groups, 3, channels), as in ``Input``
    scale: Tensor  # (channels,)
    shift: Tensor
    relu: bool
    batch_statistics: bool  # they are measured on x, and the gradient goes through them
    residual: Tensor | None = None
    y: Tensor | None = None  # without it, only the statistics are written


@dataclass(frozen=True)
class BatchNormBackward:
    """Computes the gradients of a ``BatchNorm``. It needs that one's ``y`` only after
    a residual."""

    forward: BatchNorm
    grad_y: Tensor
    sums: Tensor  # (groups, 2, channels): the gradients of the shift and of the scale
    grad_x: Tensor
    grad_residual: Tensor | None = None  # the gradient before the ReLU


class Kernels(Protocol):
    """Builds the launches of a fused back end for one network's weights. It runs none of them."""

    dtype: torch.dtype  # of activations and their gradients

    def images_at_once(self, bytes_per_image: int, anchored: bool) -> int:
        """Returns how many images a micro-batch should hold, given the memory that each needs."""

    def begin(self, step_state: StepState | None) -> Sequence[Launch]:
        """Starts a pass over the layers, and advances the step count if there is a
        ``step_state``."""

    def prepare(self, op: Prepare) -> Sequence[Launch]: ...
    def forward(self, op: Forward) -> Sequence[Launch]: ...
    def feedback(self, op: Feedback) -> Sequence[Launch]: ...

    def update(self, op: Update, after: Feedback | None = None) -> Sequence[Launch]:
        """``after`` is the feedback that runs just before, if one does. Its work may be reused."""

    def batch_norm(self, op: BatchNorm) -> Sequence[Launch]: ...
    def batch_norm_backward(self, op: BatchNormBackward) -> Sequence[Launch]: ...

    def apply(self, op: Parameters) -> Sequence[Launch]:
        """Steps the optimiser alone, on a gradient that has been summed over the ranks."""

    def muon(self, layers: Sequence[Parameters]) -> Sequence[Launch]:
        """Moves each weight along its ``direction``, made nearly orthogonal."""
