"""The memory of a training step, allocated once and sized by the chunk and the window.

Activations live in a ring of ``window + 1`` buffers, so depth and batch size cost nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..backends.operands import Chunk, Input
from ..method.architecture import LayerShape
from ..method.step_options import Options


class Ring:
    """Memory for a sequence of tensors of which only ``slots`` neighbours are alive at once."""

    def __init__(
        self, sizes: Sequence[int], slots: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.slots = [
            torch.empty(max(sizes[slot::slots], default=0), dtype=dtype, device=device)
            for slot in range(max(slots, 1))
        ]

    def view(self, index: int, *shape: int) -> Tensor:
        return self.slots[index % len(self.slots)][: math.prod(shape)].view(shape)


@dataclass(frozen=True)
class Buffers:
    """A workspace seen by one chunk. Lists have an entry a layer; shapes are in ``operands``."""

    pixels: Tensor
    labels: Tensor
    inputs: list[Input]
    h: list[Tensor]
    choice: list[Tensor | None]
    messages: list[Tensor]
    sums: list[Tensor]
    goodness: Tensor
    loss: Tensor
    hardest: Tensor
    pull: Tensor

    def output_statistics(self, index: int) -> Tensor | None:
        return self.inputs[index + 1].statistics if index + 1 < len(self.inputs) else None


def bytes_per_image(shapes: Sequence[LayerShape], rows: int, slots: int, itemsize: int) -> int:
    """What one image takes in a ring of activations."""
    sizes = [math.prod(shape.stored) for shape in shapes]
    return rows * itemsize * sum(max(sizes[slot::slots], default=0) for slot in range(slots))


class Workspace:
    """Holds any chunk up to the size of ``largest``."""

    def __init__(
        self,
        shapes: Sequence[LayerShape],
        options: Options,
        largest: Chunk,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.shapes, self.largest = shapes, largest
        self.window = window = min(options.window, len(shapes))
        # Statistics from all rows spread an error over all rows, and DF-O passes that on.
        spread = options.norm == "all" and options.rule == "df-o" and window > 2
        self.dense_messages = spread or options.mining == "mean"
        self.message_rows = largest.rows if self.dense_messages else 2

        def ring(sizes: Sequence[int], slots: int = 1, kind: torch.dtype = torch.float32) -> Ring:
            return Ring(sizes, max(slots, 1), kind, device)

        images, rows, groups, depth = largest.images, largest.rows, largest.groups, len(shapes)
        first, senders = shapes[0], window - 1
        stored = [images * math.prod(shape.stored) for shape in shapes]
        pooled = [size * shape.pool for size, shape in zip(stored, shapes, strict=True)]
        self.pixels = ring([images * (first.in_channels - 1) * first.height * first.width])
        self.labels = ring([images * rows], kind=torch.int64)
        self.h = ring([rows * size for size in stored], window + 1, dtype)
        self.choice = ring([rows * size for size in pooled], window, torch.uint8)
        self.statistics = ring([groups * 3 * shape.in_padded for shape in shapes], window + 1)
        self.messages = ring([senders * self.message_rows * n for n in stored[:-1]], senders, dtype)
        self.sums = ring([senders * groups * 2 * shape.out_padded for shape in shapes], senders)
        self.goodness = ring([depth * images * rows])
        self.loss = ring([depth * images])
        self.hardest = ring([depth * images], kind=torch.int32)
        self.pull = ring([depth * images * 2])

    def views(self, chunk: Chunk, embedding: Tensor) -> Buffers:
        images, rows, groups, depth = chunk.images, chunk.rows, chunk.groups, len(self.shapes)
        first, senders = self.shapes[0], self.window - 1
        pixels = self.pixels.view(0, images, first.in_channels - 1, first.height, first.width)
        labels = self.labels.view(0, images, rows)
        h = [self.h.view(s.index, images, rows, *s.stored) for s in self.shapes]
        statistics = [self.statistics.view(s.index, groups, 3, s.in_padded) for s in self.shapes]
        return Buffers(
            pixels,
            labels,
            inputs=[
                Input(pixels, statistics[0], labels, embedding, len(embedding)),
                *map(Input, h, statistics[1:]),
            ],
            h=h,
            choice=[
                self.choice.view(s.index, images, rows, *s.stored) if s.pool else None
                for s in self.shapes
            ],
            messages=[
                self.messages.view(s.index, senders, images, self.message_rows, *s.stored)
                for s in self.shapes[:-1]
            ],
            sums=[self.sums.view(s.index, senders, groups, 2, s.out_padded) for s in self.shapes],
            goodness=self.goodness.view(0, depth, images, rows),
            loss=self.loss.view(0, depth, images),
            hardest=self.hardest.view(0, depth, images),
            pull=self.pull.view(0, depth, images, 2),
        )


def load_pixels(pixels: Tensor, images: Tensor) -> None:
    """Copies images of any layout, type and device into a float32 buffer."""
    pixels.copy_(images)
    if images.dtype == torch.uint8:
        pixels.div_(255)
