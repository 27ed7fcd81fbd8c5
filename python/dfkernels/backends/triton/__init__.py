"""Implements the ``triton`` back end. Each kernel has a file, together with its launcher."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Final

import torch
from torch import Tensor

from ..muon import move_weights
from ..operands import (
    BatchNorm,
    Convolutions,
    Feedback,
    Forward,
    Launch,
    Operands,
    Parameters,
    Prepare,
    StepState,
    Update,
)
from . import anchors, apply, batch_norm, embedding, feedback, forward, launch, prepare, update
from .autotune import AutotunedLaunch, worth_tuning
from .fold import fold, folds
from .grad_output import form_grad_output, forms_the_same
from .normalise import layout_of, normalise
from .pack import PackedWeights
from .replay import Replay
from .selection import select
from .targets import DTYPES, Target, target_of

# A micro-batch's activations may take this much. It is fixed, and not a share of the free memory,
# so that runs repeat. It lets 64 images of the ten-layer network go through a layer in one launch.
MICRO_BATCH_BYTES: Final = 512 << 20
INT32_LIMIT: Final = 2**31 - 2**16  # with room for the last tile's overhang


class TritonKernels:
    def __init__(
        self,
        convolutions: Convolutions,
        device: torch.device,
        precision: str,
        target: Target | None = None,
        runner: Callable[[launch.KernelLaunch], None] = launch.run,
        steps: int = 0,
    ) -> None:
        self.tune = worth_tuning([geometry for geometry, _ in convolutions], steps)
        self.dtype = DTYPES[precision]
        self.builder = launch.LaunchBuilder(precision, device, target or target_of(device), runner)
        self.weights = PackedWeights(convolutions, self.builder)

    def images_at_once(self, bytes_per_image: int, rows: int) -> int:
        return MICRO_BATCH_BYTES // bytes_per_image

    def begin(self, step_state: StepState | None) -> list[Launch]:
        return [self.weights.pack(step_state)]

    def launches(self, op: Operands, after: Operands | None = None) -> Sequence[Launch]:
        match op:
            case Prepare():
                return [prepare.prepare(op, self.builder)]
            case Forward():
                return self._forward(op)
            case Feedback():
                first, formed = form_grad_output(op, self.builder)
                return [first, self._dgrad(op, formed.grad_output)]
            case Update():
                return self._update(op, isinstance(after, Feedback) and forms_the_same(after, op))
            case Parameters():
                return [apply.apply(op, self.builder)]
            case BatchNorm():
                return batch_norm.forward(op, self.builder)
        return batch_norm.backward(op, self.builder)

    def detached(self, launches: Sequence[Launch], tensors: Sequence[Tensor]) -> Replay:
        unread = self.builder.or_unused(None), self.weights.all_sizes
        return Replay(launches, tensors, [self.weights.table, *unread])

    def muon(self, layers: Sequence[Parameters]) -> list[Launch]:
        return [partial(move_weights, layers)]

    def _forward(self, op: Forward) -> list[Launch]:
        _check_offsets(op)  # the other kernels index no further than this one
        packed, loss = self.weights[op.weight], op.epilogue.loss
        if folds(op, self.builder):
            first, operands = fold(op, self.builder, packed)
            prologue = [first]
        else:
            prologue, x = normalise(op, self.builder)
            operands = {"source": x, "packed": packed}
        if (scoring := op.epilogue.anchors) is None:
            layer = self._tuned(forward.forward, op, loss.fault if loss else None, **operands)
            chosen = op.epilogue.selection
            return [*prologue, layer, *([select(op, chosen, self.builder)] if chosen else [])]
        parts = anchors.energy_parts(op, self.builder)
        layer = self._tuned(forward.forward, op, energies=parts, **operands)
        return [*prologue, layer, anchors.score(op, scoring, parts, self.builder)]

    def _update(self, op: Update, already_formed: bool) -> list[Launch]:
        if op.optimiser and op.anchors and op.optimiser.parameters.only_anchors:
            return [anchors.update_anchors(op, self.builder)]
        folded = folds(op, self.builder)
        prologue, x = ([], op.input.x) if folded else normalise(op, self.builder)
        forming, formed = form_grad_output(op, self.builder)
        launches = prologue if already_formed else [*prologue, forming]
        changed = update.changed_in_place(op)
        wgrad = self._tuned(
            update.update, op, *changed, source=x, folded=folded, **formed._asdict()
        )
        if op.optimiser and op.anchors and already_formed:
            return [*launches, wgrad, anchors.update_anchors(op, self.builder)]
        if op.optimiser and op.input.embedding is not None:
            sent = embedding.embedding_feedback(op, op.optimiser, self.builder)
            last = embedding.update_embedding(op, op.optimiser, sent, self.builder)
            # The embedding changes last, since earlier launches read it.
            return [*launches, self._dgrad(sent, formed.grad_output), wgrad, last]
        return [*launches, wgrad]

    def _dgrad(self, op: Feedback, grad_output: Tensor) -> Launch:
        if op.weight is None:
            return self._tuned(feedback.feedback, op, grad_output=grad_output)
        more = {"sizes": self.weights.sizes[op.weight]} if op.signs else {}
        packed = self.weights[op.weight]
        return self._tuned(feedback.feedback, op, grad_output=grad_output, packed=packed, **more)

    def _tuned(
        self, launcher: Callable[..., Any], op: Any, *in_place: Tensor | None, **more: Any
    ) -> Launch:
        return AutotunedLaunch(launcher, op, self.builder, in_place, self.tune, **more)


def _check_offsets(op: Forward) -> None:
    """Refuses a layer that would overflow the 32-bit offsets within a row or a group."""
    geometry, micro_batch = op.geometry, op.micro_batch
    pixels = geometry.height * geometry.width
    rows = min(micro_batch.group_size, micro_batch.images) * micro_batch.rows
    counts = {
        "values in one row": pixels * max(layout_of(geometry).depth, geometry.out_padded),
        "weights": math.prod(geometry.packed),
        "lines of 16 channels in a micro-batch": micro_batch.images
        * max(micro_batch.rows, 3)
        * pixels
        * layout_of(geometry).depth
        // 16,
        # Padding to whole cells and segments adds less than a factor of five.
        "pixels in the rows of one group": (5 if op.epilogue.anchors else 2) * rows * pixels,
    }
    for what, count in counts.items():
        if count > INT32_LIMIT:
            raise ValueError(
                f"the convolution of {geometry} has too many {what} for the Triton kernels: use "
                "smaller images, fewer channels or a smaller group_size"
            )
