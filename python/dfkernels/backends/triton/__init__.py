"""Implements the ``triton`` back end. Each kernel has a file, together with its launcher."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Final

from torch import Tensor

from ...method.architecture import LayerShape
from ..muon import move_weights
from ..operands import (
    BatchNorm,
    BatchNormBackward,
    Feedback,
    Forward,
    Launch,
    Parameters,
    Prepare,
    StepState,
    Update,
)
from . import (
    anchors,
    apply,
    batch_norm,
    embedding,
    feedback,
    forward,
    launch,
    pack,
    prepare,
    update,
)
from .autotune import AutotunedLaunch, worth_tuning
from .grad_output import form_grad_output, forms_the_same
from .normalise import layout_of, normalise
from .targets import DTYPES, Target, target_of

# A micro-batch's activations may take this much. It is fixed, and not a share of the free memory,
# so that runs repeat. It lets 64 images of the ten-layer network go through a layer in one launch.
MICRO_BATCH_BYTES: Final = 512 << 20
INT32_LIMIT: Final = 2**31 - 2**16  # with room for the last tile's overhang


class TritonKernels:
    def __init__(
        self,
        shapes: Sequence[LayerShape],
        weights: Sequence[Tensor],
        precision: str,
        target: Target | None = None,
        runner: Callable[[launch.KernelLaunch], None] = launch.run,
        steps: int = 0,  # how many the run will take, if that is known
    ) -> None:
        self.tune = worth_tuning(shapes, steps)
        device = weights[shapes[0].index if shapes else 0].device  # batch norm alone has no layers
        weights = [weights[shape.index] for shape in shapes]
        self.dtype = DTYPES[precision]
        self.builder = launch.LaunchBuilder(
            shapes, precision, device, target or target_of(device), runner
        )
        self.weights = [weight.detach() for weight in weights]  # the table holds their addresses
        self.table = pack.block_table(shapes, weights, self.builder)

    def images_at_once(self, bytes_per_image: int, anchored: bool) -> int:
        return MICRO_BATCH_BYTES // bytes_per_image

    def begin(self, step_state: StepState | None) -> list[Launch]:
        return [pack.pack(self.table, step_state, self.builder)]

    def prepare(self, op: Prepare) -> list[Launch]:
        return [prepare.prepare(op, self.builder)]

    def forward(self, op: Forward) -> list[Launch]:
        _check_offsets(op)  # the other kernels index no further than this one
        first, x = normalise(op, self.builder)
        if op.anchoring.anchors is None:
            return [first, self._tuned(forward.forward, op, op.fault, normalised=x)]
        parts = anchors.energy_parts(op, self.builder)
        layer = self._tuned(forward.forward, op, normalised=x, energies=parts)
        return [first, layer, anchors.score(op, parts, self.builder)]

    def feedback(self, op: Feedback) -> list[Launch]:
        first, formed = form_grad_output(op, self.builder)
        return [first, self._tuned(feedback.feedback, op, grad_output=formed.grad_output)]

    def update(self, op: Update, after: Feedback | None = None) -> list[Launch]:
        first, x = normalise(op, self.builder)
        second, formed = form_grad_output(op, self.builder)
        operands = [first] if after is not None and forms_the_same(after, op) else [first, second]
        changed = op.weight.value, op.weight.state, op.bias.value, op.bias.state
        layer = self._tuned(
            update.update,
            op,
            *changed,
            op.running_mean,
            op.running_var,
            op.moments,
            normalised=x,
            **formed._asdict(),
        )
        if op.anchors.value is not None:
            return [*operands, layer, anchors.update_anchors(op, self.builder)]
        if op.embedding.value is None:
            return [*operands, layer]
        sent = embedding.embedding_feedback(op, self.builder)
        dgrad = self._tuned(feedback.feedback, sent, grad_output=formed.grad_output)
        # The embedding changes last, since earlier launches read it.
        return [*operands, dgrad, layer, embedding.update_embedding(op, sent, self.builder)]

    def apply(self, op: Parameters) -> list[Launch]:
        return [apply.apply(op, self.builder)]

    def muon(self, layers: Sequence[Parameters]) -> list[Launch]:
        return [partial(move_weights, layers)]

    def batch_norm(self, op: BatchNorm) -> list[Launch]:
        return [*batch_norm.forward(op, self.builder)]

    def batch_norm_backward(self, op: BatchNormBackward) -> list[Launch]:
        return [*batch_norm.backward(op, self.builder)]

    def _tuned(
        self, launcher: Callable[..., Any], op: Any, *in_place: Tensor | None, **more: Tensor
    ) -> Launch:
        return AutotunedLaunch(launcher, op, self.builder, in_place, self.tune, **more)


def _check_offsets(op: Forward) -> None:
    """Refuses a layer that would overflow the 32-bit offsets within a row or a group."""
    shape, micro_batch = op.shape, op.micro_batch
    pixels = shape.height * shape.width
    rows = min(micro_batch.group_size, micro_batch.images) * micro_batch.rows
    counts = {
        "values in one row": pixels * max(layout_of(shape).depth, shape.out_padded),
        "weights": 9 * shape.in_padded * shape.out_padded,
        "lines of 16 channels in a micro-batch": micro_batch.images
        * max(micro_batch.rows, 3)
        * pixels
        * layout_of(shape).depth
        // 16,
        # Padding to whole cells and segments adds less than a factor of five.
        "pixels in the rows of one group": (5 if shape.cells else 2) * rows * pixels,
    }
    for what, count in counts.items():
        if count > INT32_LIMIT:
            raise ValueError(
                f"layer {shape.index} has too many {what} for the Triton kernels: use smaller "
                "images, fewer channels or a smaller group_size"
            )
