"""What the schedule hands to a kernel: the contract that both fused back ends fulfil.

``dfkernels/api.h`` mirrors these classes field for field. Channels are last and padded
(``C_in``, ``C_out``); padding channels hold zeros.

Errors are kept in the units of the layer that holds them: the true gradient times
``batch * unit(shape) / 2``. A layer's own error is then ``pull * h`` with ``pull`` near 1, which
float16 can hold, and ``Update.scale`` restores the true size in float32.

The anchored form has one row an image, and no wrong labels, embedding or hardest negative. Its pull
is a factor for each image, cell and channel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, Protocol

import torch
from torch import Tensor

from ..method.architecture import LayerShape

Launch = Callable[[], None]

# The values of the one-element ``fault`` tensor. Once it is set, no kernel changes a parameter.
NO_FAULT: Final = 0
BAD_LABEL: Final = -1
BAD_PIXEL: Final = -2  # a positive value is the ``fault_code`` of a layer whose loss is not finite


class BackendUnavailableError(RuntimeError):
    """The back end that was asked for cannot run here."""


def unit(shape: LayerShape) -> float:
    return shape.size / shape.features**0.5 if shape.cells else shape.size


@dataclass(frozen=True)
class Chunk:
    """The whole groups that go through the layers together."""

    images: int
    rows: int  # for each image: the positive row, then the negatives
    group_size: int
    statistics_rows: int  # the leading rows of each image that enter the statistics

    @property
    def groups(self) -> int:
        return -(-self.images // self.group_size)


@dataclass(frozen=True)
class Input:
    """What a layer reads. The first layer joins image and embedding as it loads them."""

    x: Tensor  # (images, rows, H, W, C_in); for a planar layer, the pixels (images, C, H, W)
    statistics: Tensor  # (groups, 3, C_in): mean, 1 / sqrt(variance + eps), variance
    labels: Tensor | None = None  # (images, rows), first layer only
    embedding: Tensor | None = None  # (classes, 1, H, W), first layer only
    classes: int = 0


@dataclass(frozen=True)
class Error:
    """The error at a layer's output, as terms that a kernel joins on load.

    The terms are the layer's own loss, if there is a ``pull``, and one message from each of
    ``senders`` higher layers. A message is the gradient at the *normalised* output. Its live rows
    are the positive and the sender's hardest negative, or every row with ``dense_messages``.
    With ``pulls_all`` the loss took the mean over N, and every negative row counts as the hardest.
    The anchored form sets all three flags.
    """

    h: Tensor  # (images, rows, H', W', C_out)
    choice: Tensor | None  # like h, uint8: which of its four inputs the pool took
    hardest: Tensor | None  # (terms, images): the row of each term's hardest negative
    # (images, 2): d loss / d goodness, of the positive and the hardest.
    # Anchored: (images, cells, C_out).
    pull: Tensor | None
    senders: int = 0
    messages: Tensor | None = None  # (senders, images, live rows, H', W', C_out)
    sums: Tensor | None = None  # (senders, groups, 2, C_out): of message, message * normalised h
    statistics: Tensor | None = None  # (groups, 3, C_out), of h
    dense: bool = False  # every row is live, not just the positive and each term's hardest
    dense_messages: bool = False
    pulls_all: bool = False

    def live_rows(self, chunk: Chunk) -> int:
        return chunk.rows if self.dense else 1 + (self.pull is not None) + self.senders


@dataclass(frozen=True)
class Clock:
    """Adam's step count and rate, in device memory so that a captured step can advance them."""

    step: Tensor  # (1,) int64
    # (4,) float64: the peak rate; the decay's steps, or 0; the warm-up's steps; 1 if it is linear
    settings: Tensor
    rate: Tensor  # (3,): lr / (1 - beta1^step), 1 / sqrt(1 - beta2^step), lr
    fault: Tensor  # (1,) int32


@dataclass(frozen=True)
class Prepare:
    """Draws the wrong labels if asked to, then takes the first layer's statistics."""

    shape: LayerShape
    chunk: Chunk
    input: Input
    clock: Clock
    draw: bool
    key: int
    first_image: int  # the chunk's place in its batch


@dataclass(frozen=True)
class Objective:
    """A block's loss. ``mean`` and ``reg`` are the embedded form's."""

    kind: int = 0  # an index into ``options.LOSSES``
    mean: bool = False
    constant: float = 0.0  # the margin, the threshold, SymBa's alpha, or the smoothing
    reg: float = 0.0


@dataclass(frozen=True)
class Anchoring:
    """What a layer with anchors scores with, and what that leaves for their gradient."""

    anchors: Tensor | None = None  # (classes, C, cells down, cells across), not padded
    offsets: Tensor | None = None  # (classes,)
    energy: Tensor | None = None  # (images, features_padded), each laid out as an anchor is
    labels: Tensor | None = None  # (images, 1); this and the next in training only
    slopes: Tensor | None = None  # (images, classes): d loss / d goodness
    classes: int = 0


@dataclass(frozen=True)
class Forward:
    """One layer's output. At the top of a block, its goodness and, in training, its loss."""

    shape: LayerShape
    chunk: Chunk
    input: Input
    bias: Tensor
    h: Tensor
    goodness: Tensor | None = None  # (images, rows); anchored: (images, classes)
    choice: Tensor | None = None
    statistics: Tensor | None = None  # of h, for the next layer
    loss: Tensor | None = None  # (images,)
    hardest: Tensor | None = None  # (images,) int32
    pull: Tensor | None = None  # see ``Error``
    fault: Tensor | None = None
    fault_code: int = 0
    objective: Objective = Objective()
    anchoring: Anchoring = Anchoring()


@dataclass(frozen=True)
class Feedback:
    """Sends an error of layer ``shape`` down, to the normalised input of layer ``target``."""

    shape: LayerShape
    target: LayerShape
    chunk: Chunk
    error: Error
    input: Input  # of the target
    message: Tensor  # (images, live rows, H, W, C_in) of the target
    sums: Tensor  # (groups, 2, C_in) of the target
    scale: float  # from the sender's units to the receiver's
    projection: Tensor | None = None  # DF-R's (C_out, C_in); without it, the layer's weights
    pools: int = 0  # how many pools the projection crosses
    signs: bool = False  # each weight counts as its sign times the mean size of them all


@dataclass(frozen=True)
class Learned:
    """A parameter in PyTorch's layout, and its optimiser state in the kernels' layout.

    ``state[0]`` gathers the gradient over a batch's chunks, and holds the old value once the step
    is applied, so that a step that fails later can be undone. ``state[1:]`` are Adam's moments.

    With a ``direction``, the optimiser is Muon. ``state[1]`` is its momentum, and a kernel leaves
    the value as it is and writes Nesterov's direction there, in the value's layout.
    """

    value: Tensor | None = None
    state: Tensor | None = None
    lr_scale: float = 1.0
    decay: float = 0.0  # decoupled, as in AdamW
    noise: float = 0.0  # the gradient is multiplied by 1 + noise * a standard normal value
    key: int = 0  # of that draw
    direction: Tensor | None = None  # a weight's only
    momentum: float = 0.0


@dataclass(frozen=True)
class Parameters:
    """All that a step changes in one layer."""

    shape: LayerShape
    weight: Learned  # state (3, 9, C_in, C_out)
    bias: Learned  # state (3, C_out)
    embedding: Learned  # state (3, classes, 1, H, W), first layer only
    anchors: Learned  # state (3, *their shape), as for the offsets
    offsets: Learned
    running_mean: Tensor
    running_var: Tensor
    moments: Tensor  # (2, in_channels): to the running statistics what ``state[0]`` is to a weight
    clock: Clock


@dataclass(frozen=True)
class Update(Parameters):
    """One layer's gradients; with ``apply``, Adam and the running statistics too."""

    chunk: Chunk
    input: Input
    error: Error
    anchoring: Anchoring
    batch: int
    scale: float
    accumulate: bool  # an earlier chunk of this batch has left its gradient
    apply: bool


class Kernels(Protocol):
    """A fused back end, bound to one network's weights. Methods build launches and run nothing."""

    dtype: torch.dtype  # of activations and messages

    def images_at_once(self, bytes_per_image: int, anchored: bool) -> int:
        """How many images a chunk should hold, given the workspace that each one needs."""

    def begin(self, clock: Clock | None) -> Sequence[Launch]:
        """Comes before a pass over the layers, and advances the clock if there is one."""

    def prepare(self, op: Prepare) -> Sequence[Launch]: ...
    def forward(self, op: Forward) -> Sequence[Launch]: ...
    def feedback(self, op: Feedback) -> Sequence[Launch]: ...
    def update(self, op: Update) -> Sequence[Launch]: ...

    def apply(self, op: Parameters) -> Sequence[Launch]:
        """Only the end of ``update``, for a gradient that has since been summed over ranks."""
