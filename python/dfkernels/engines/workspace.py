"""The memory of a training step, allocated once and sized by the chunk and the window.

A buffer lives only from the first move of the plan that touches it to the last, so depth and batch
size cost nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..backends.operands import Chunk, Input
from ..method.architecture import LayerShape
from ..transfer import upload
from .memory import Arena, Lodger
from .plan import Plan


@dataclass(frozen=True)
class LayerBuffers:
    """What a layer leaves, and the messages that it is sent. ``operands`` explains each."""

    h: Tensor
    choice: Tensor | None = None
    statistics: Tensor | None = None
    pull: Tensor | None = None
    energy: Tensor | None = None
    slopes: Tensor | None = None
    messages: Tensor | None = None
    sums: Tensor | None = None


@dataclass(frozen=True)
class Buffers:
    """A workspace as one chunk sees it."""

    chunk: Chunk
    inputs: list[Input]
    layers: list[LayerBuffers]
    pixels: Tensor
    labels: Tensor
    goodness: Tensor  # these three have an entry a block
    loss: Tensor
    hardest: Tensor | None = None


def bytes_per_image(shapes: Sequence[LayerShape], rows: int, slots: int, itemsize: int) -> int:
    """A bound on what one image's activations take, with those of ``slots`` layers alive."""
    sizes = [math.prod(shape.stored) for shape in shapes]
    return rows * itemsize * sum(max(sizes[slot::slots], default=0) for slot in range(slots))


class Workspace:
    """Holds any chunk up to the size of ``largest``."""

    def __init__(
        self, plan: Plan, largest: Chunk, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.plan, self.largest, self.dtype = plan, largest, dtype
        self.moves = 0
        self.touched: dict[tuple[str, int], list[int]] = {}  # by which moves
        for move in plan:
            other = plan.source(move) if move.kind == "feedback" else move.layer - 1
            keys = [("output", move.layer), ("output", other)]
            for key in keys + [("inbox", move.layer)] * (move.kind != "forward"):
                self.touched.setdefault(key, []).append(self.moves)
            self.moves += 1
        self.arena = Arena(self._lodgers(largest), device)

    def views(self, chunk: Chunk, embedding: Tensor | None) -> Buffers:
        architecture = self.plan.architecture
        *own, whole = found = [dict[str, Tensor]() for _ in range(len(architecture.layers) + 1)]
        for key, lodger in self._lodgers(chunk).items():
            found[key[0]][key[1]] = self.arena.view(key, lodger)
        first = Input(
            whole["pixels"],
            whole.pop("statistics"),
            whole["labels"],
            embedding,
            architecture.classes,
        )
        inputs = [first, *(Input(each["h"], each["statistics"]) for each in own[:-1])]
        return Buffers(chunk, inputs, [LayerBuffers(**each) for each in own], **whole)

    def _lodgers(self, chunk: Chunk) -> dict[tuple[int, str], Lodger]:
        """By layer and name. Layer -1 stands for the whole chunk."""
        architecture, lodgers = self.plan.architecture, {}
        images, rows, groups = chunk.images, chunk.rows, chunk.groups
        shapes, classes, blocks = architecture.layers, architecture.classes, len(architecture.tops)

        def add(index: int, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> None:
            part = "inbox" if name in ("messages", "sums") else "output"
            moves = self.touched[part, index] if index >= 0 else [0, self.moves]
            lodgers[index, name] = Lodger(shape, dtype, moves[0], moves[-1])

        add(-1, "pixels", images, *architecture.input_shape)
        add(-1, "labels", images, rows, dtype=torch.int64)
        add(-1, "statistics", groups, 3, shapes[0].in_padded)
        add(-1, "goodness", blocks, images, classes if architecture.anchored else rows)
        add(-1, "loss", blocks, images)
        if not architecture.anchored:
            add(-1, "hardest", blocks, images, dtype=torch.int32)
        live = rows if self.plan.dense_messages else 2
        for index, shape in enumerate(shapes):
            add(index, "h", images, rows, *shape.stored, dtype=self.dtype)
            if shape.pool:
                add(index, "choice", images, rows, *shape.stored, dtype=torch.uint8)
            if shape is not shapes[-1]:
                add(index, "statistics", groups, 3, shape.out_padded)
            if shape.scored and architecture.anchored:
                add(index, "pull", images, math.prod(shape.grid), shape.out_padded)
                add(index, "energy", images, shape.features_padded)
                add(index, "slopes", images, classes)
            elif shape.scored:
                add(index, "pull", images, 2)
            if senders := len(self.plan.senders(index)):
                add(index, "messages", senders, images, live, *shape.stored, dtype=self.dtype)
                add(index, "sums", senders, groups, 2, shape.out_padded)
        return lodgers


def load_pixels(pixels: Tensor, images: Tensor) -> None:
    """Copies images of any layout, type and device into a float32 buffer."""
    pixels.copy_(upload(images, pixels.device))
    if images.dtype == torch.uint8:
        pixels.div_(255)
