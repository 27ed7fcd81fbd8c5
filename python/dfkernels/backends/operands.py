"""Defines the operands of each kernel, which are the contract of both fused back ends.

A convolution's kernels are ``Forward``, ``Feedback`` (its dgrad) and ``Update`` (its wgrad). Each
is told a ``Geometry``. ``Input`` says what their prologue does to the input, ``GradOutput`` how
they form the output's gradient, and ``Epilogue`` what follows the convolution. A part that is
``None`` is skipped. The product's precision is fixed when a back end is bound.

Channels are last, and are padded with zeros to ``C_in`` and ``C_out``. A map of (images, rows, ...)
is for its back end alone to read, since Triton's keeps a group's rows in another order. The fields
of the structs in ``dfkernels/operands.h`` are generated from these classes, by
``tools/generate.py``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Final, Protocol

import torch
from torch import Tensor

from ..method.geometry import Geometry

Launch = Callable[[], None]

# Each kind of tensor names its element in C++. In Triton, activations and their gradients may have
# 16 bits.
Floats = Annotated[Tensor, "const float"]
Written = Annotated[Tensor, "float"]
Doubles = Annotated[Tensor, "const double"]
Bytes = Annotated[Tensor, "std::uint8_t"]
Ints = Annotated[Tensor, "std::int32_t"]
Longs = Annotated[Tensor, "std::int64_t"]

# These are the values of the one-element ``fault`` tensor. Once it is set, no kernel changes a
# parameter.
NO_FAULT: Final = 0
BAD_LABEL: Final = -1
BAD_PIXEL: Final = -2  # a positive value is the ``fault_code`` of a loss that is not finite


class BackendUnavailableError(RuntimeError):
    """The back end that was asked for cannot run here."""


class Activation(IntEnum):
    NONE = 0
    RELU = 1
    RELU6 = 2
    SILU = 3
    HARDSWISH = 4


class LossKind(IntEnum):
    MARGIN = 0
    THRESHOLD = 1
    SYMBA = 2
    SOFTMAX = 3


@dataclass(frozen=True)
class MicroBatch:
    """Describes the part of a batch that goes through the layers together. It holds whole groups,
    each of which is a ghost batch with batch-norm statistics of its own."""

    images: int
    rows: int  # for each image: the positive row, then the negatives
    group_size: int
    # These leading rows of each image enter the statistics. With none, those get no gradient.
    statistics_rows: int

    @property
    def groups(self) -> int:
        return -(-self.images // self.group_size)


@dataclass(frozen=True)
class Cells:
    """Cuts an output into a grid. The energy is the mean of h squared in each cell and channel."""

    down: int
    across: int


@dataclass(frozen=True)
class Selection:
    """Names the ``count`` of each image's ``rows`` that a cascade keeps: the positive, and then the
    negatives of highest goodness, in falling order."""

    kept: Longs  # (images, count)
    count: int
    rows: int


@dataclass(frozen=True)
class Input:
    """Holds a convolution's input and its prologue. With ``statistics`` it is normalised as it is
    loaded. With an ``embedding``, each row gets its label's as the last channel. With a
    ``selection``, x has more rows than the micro-batch, and only the kept ones are loaded."""

    x: Floats  # (images, rows, H, W, C_in); if planar, (images, C, H, W), which the rows share
    statistics: Written | None = None  # (groups, 3, C_in): mean, 1 / sqrt(variance + eps), variance
    labels: Longs | None = None  # (images, rows)
    embedding: Floats | None = None  # (classes, 1, H, W), for a planar input
    classes: int = 0
    selection: Selection | None = None  # these four are not for a planar input
    scale: Floats | None = None  # (C_in,); with these two, the activation follows the normalisation
    shift: Floats | None = None
    activation: Activation = Activation.NONE


@dataclass(frozen=True)
class GradOutput:
    """Holds the terms of the gradient at a convolution's output. A kernel adds them as it loads
    them, and takes the sum back through the ReLU and the pool.

    One term is ``grad_energy * h``, from a loss on h. The others are the ``grad_inputs`` of what
    reads h, one for each of ``upper_losses`` losses. With ``statistics``, those are taken at the
    *normalised* h.

    With ``hardest``, a term is zero except on the positive row and on its own hardest negative.
    Only the rows that some term reaches are live, unless the gradient is ``dense``.
    """

    h: Floats | None = None  # (images, rows, H', W', C_out); without it there was no ReLU
    pool_indices: Bytes | None = None  # like h: which of its four inputs the pool took
    # This is (images, rows). With one row an image it has ``cells``, and is (images, cells, C_out).
    grad_energy: Floats | None = None
    cells: Cells | None = None
    upper_losses: int = 0
    grad_inputs: Floats | None = None  # (upper_losses, images, 2 or all rows, H', W', C_out)
    statistics: Floats | None = None  # (groups, 3, C_out), of h
    sums: Floats | None = None  # (upper_losses, groups, 2, C_out): of g, and of g * normalised h
    hardest: Ints | None = None  # (terms, images): the row of each term's hardest negative
    dense: bool = True
    dense_grad_inputs: bool = True  # they have all rows
    saturate: bool = True  # in float16. Loss scaling needs to see an overflow

    @property
    def terms(self) -> int:
        return (self.grad_energy is not None) + self.upper_losses

    def live_rows(self, micro_batch: MicroBatch) -> int:
        return micro_batch.rows if self.dense else 1 + self.terms


@dataclass(frozen=True)
class StepState:
    """Holds the step count and the rate on the device, where a CUDA graph can advance them."""

    step: Longs  # (1,)
    # These four values are the peak rate, the steps of its decay (0 for none), the steps of the
    # warm-up, and 1 if the decay is linear.
    settings: Doubles
    rate: Floats  # (3,): lr / (1 - beta1^step), 1 / sqrt(1 - beta2^step), lr
    fault: Ints  # (1,)


@dataclass(frozen=True)
class Prepare:
    """Draws the wrong labels if asked to, then takes the statistics of a network's input."""

    geometry: Geometry
    micro_batch: MicroBatch
    input: Input
    step_state: StepState
    draw: bool
    key: int
    first_image: int  # the index of the micro-batch's first image in its batch


@dataclass(frozen=True)
class Anchors:
    """Holds the anchors that score an energy, and what is saved for their gradient."""

    cells: Cells
    classes: int
    anchors: Floats  # (classes, C, cells down, cells across), not padded
    offsets: Floats  # (classes,)
    energy: Written  # (images, an odd number of lines), each laid out as an anchor is
    labels: Longs | None = None  # (images, 1); these two are for a loss
    grad_goodness: Written | None = None  # (images, classes)


@dataclass(frozen=True)
class Loss:
    """Describes a loss on the goodness, and holds its results. Without anchors, it sets each
    image's first row against its others."""

    kind: LossKind
    constant: float  # the margin, the threshold, SymBa's alpha, or the smoothing
    mean: bool  # of the negatives, in place of their maximum
    reg: float
    values: Written  # (images,)
    grad_energy: Written  # see ``GradOutput``
    hardest: Ints | None  # (images,)
    fault: Ints
    fault_code: int
    selection: Selection | None = None  # that the rows came through
    hardest_of_all: Ints | None = None  # (images,): ``hardest``, numbered as before that selection


@dataclass(frozen=True)
class Epilogue:
    """Says what follows a convolution and its pool, and holds the results."""

    bias: Floats | None = None
    relu: bool = False
    pool_indices: Bytes | None = None
    statistics: Written | None = None  # of h, for the next layer
    goodness: Written | None = None  # (images, rows); with anchors, (images, classes)
    anchors: Anchors | None = None
    loss: Loss | None = None
    selection: Selection | None = None  # it is made here, from the goodness of the rows


@dataclass(frozen=True)
class Forward:
    """Computes ``h = epilogue(conv(prologue(x)))``."""

    geometry: Geometry
    micro_batch: MicroBatch
    input: Input
    weight: Floats
    h: Written
    epilogue: Epilogue


@dataclass(frozen=True)
class Feedback:
    """Computes the gradient at the normalised input of ``target``, from that at the output of
    ``geometry``. With a ``weight`` the two are one convolution, and this is its dgrad."""

    geometry: Geometry
    target: Geometry
    micro_batch: MicroBatch
    grad_output: GradOutput
    input: Input  # of the target
    grad_input: Written  # (images, live rows, H, W, C_in) of the target
    weight: Floats | None
    sums: Written | None = None  # (groups, 2, C_in) of the target, for batch norm's backward
    scale: float = 1.0
    signs: bool = False  # each weight counts as its sign times the mean size of them all
    projection: Floats | None = None  # DF-R's (C_out, C_in), in place of the weight
    span_down: int = 1  # the target's pixels that each projected pixel is copied to
    span_across: int = 1


@dataclass(frozen=True)
class ParameterState:
    """Holds a parameter in PyTorch's layout, and its optimiser state in the kernels' layout.

    ``state[0]`` accumulates the gradient over a batch's micro-batches. Once the step is applied it
    holds the old value, so that a step that fails later can be undone. ``state[1:]`` are Adam's
    moments.

    If there is a ``direction``, the optimiser is Muon and ``state[1]`` is its momentum. The kernel
    then writes the Nesterov momentum to ``direction``, and a later launch moves the value along it.
    """

    value: Written
    state: Written | None  # without it, each gradient is a step of plain gradient descent
    lr_scale: float
    decay: float  # decoupled, as in AdamW
    noise: float  # the gradient is multiplied by 1 + noise * a standard normal value
    key: int  # of that draw
    direction: Written | None = None  # a weight's only
    momentum: float = 0.0


@dataclass(frozen=True)
class Parameters:
    """Holds everything that a step changes in one layer."""

    geometry: Geometry
    step_state: StepState
    running_mean: Written | None  # without these three, the caller keeps the statistics
    running_var: Written | None
    moments: Written | None  # (2, in_channels): their counterpart of a weight's ``state[0]``
    weight: ParameterState  # state (3, *geometry.packed)
    bias: ParameterState  # state (3, C_out)
    embedding: ParameterState | None = None  # these three have a state of (3, *their shape)
    anchors: ParameterState | None = None
    offsets: ParameterState | None = None
    only_anchors: bool = False  # and their offsets learn


@dataclass(frozen=True)
class Optimiser:
    """Takes a micro-batch's gradients, and the statistics of its input, into a step."""

    parameters: Parameters
    batch: int
    accumulate: bool  # an earlier micro-batch has left its gradient
    apply: bool  # this is the last, so the parameters move


@dataclass(frozen=True)
class Gradients:
    """Takes the gradients as they are, in PyTorch's layout."""

    weight: Written
    bias: Written


@dataclass(frozen=True)
class Update:
    """Computes a convolution's wgrad, which goes either to ``gradients`` or into an ``optimiser``.
    The optimiser also gets the gradients of any embedding and ``anchors``."""

    geometry: Geometry
    micro_batch: MicroBatch
    input: Input
    grad_output: GradOutput
    gradients: Gradients | None = None
    optimiser: Optimiser | None = None
    anchors: Anchors | None = None
    scale: float = 1.0


@dataclass(frozen=True)
class BatchNorm:
    """Computes ``y = activation(normalised x * scale + shift + residual?)`` on its own."""

    micro_batch: MicroBatch  # of one row an image
    pixels: int
    channels: int  # padded
    x: Floats  # (images, pixels, channels)
    statistics: Written  # (groups, 3, channels), as in ``Input``
    scale: Floats  # (channels,)
    shift: Floats
    activation: Activation  # after a residual, only ReLU or none
    batch_statistics: bool  # they are measured on x, and the gradient goes through them
    residual: Floats | None = None
    y: Written | None = None  # without it, only the statistics are written


@dataclass(frozen=True)
class BatchNormBackward:
    """Computes the gradients of a ``BatchNorm``, whose ``y`` it needs only after a residual."""

    forward: BatchNorm
    grad_y: Floats
    sums: Written  # (groups, 2, channels): the gradients of the shift and of the scale
    grad_x: Written
    grad_residual: Written | None = None  # the gradient before the ReLU


# Each of these has a kernel. That of ``Parameters`` steps the optimiser alone, on a gradient that
# has been summed over the ranks.
Operands = Prepare | Forward | Feedback | Update | Parameters | BatchNorm | BatchNormBackward


class Kernels(Protocol):
    """Builds and runs a fused back end's launches. They read each weight where it lies."""

    dtype: torch.dtype  # of activations and their gradients
    overlaps: bool  # a layer's update may still run during the next forward pass

    def images_at_once(self, bytes_per_image: int, rows: int) -> int:
        """Returns how many images a micro-batch should hold, given the memory that each needs."""

    def launches(self, op: Operands | StepState, after: Operands | None = None) -> Sequence[Launch]:
        """``after`` is what runs just before, if that is known. Its work may be reused. The
        launches of a ``StepState`` advance it by a step."""

    def run(self, launches: Sequence[Launch]) -> None:
        """Runs launches, with the result that they have in this order."""

    def detached(
        self, launches: Sequence[Launch], tensors: Sequence[Tensor]
    ) -> Callable[[list[Tensor]], None]:
        """Lets go of the dense ``tensors`` that hold the launches' operands, and returns what runs
        the launches on others of the same layout."""
