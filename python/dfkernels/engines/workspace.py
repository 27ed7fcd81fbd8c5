"""The memory of a training step, allocated once and sized by the chunk and the window.

A buffer lives only from the first move of the plan that touches it to the last, so depth and batch
size cost nothing.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Final

import torch
from torch import Tensor

from ..backends.operands import Chunk, Input
from ..method.architecture import LayerShape
from ..method.equations import EPSILON
from ..method.model import LayerTensors
from ..transfer import upload
from .memory import Arena, Lodger
from .plan import Move, Plan

CHUNK: Final = -1  # in place of a layer, for what belongs to none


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


@dataclass(frozen=True, eq=False)
class Buffers:
    """A workspace as one chunk sees it."""

    chunk: Chunk
    prepared: Input  # what the first kernel writes; a frozen first layer has other statistics
    inputs: dict[int, Input]
    layers: dict[int, LayerBuffers]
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
    """Holds any chunk up to the size of ``largest``.

    A pipeline has several chunks under way. What they exchange, or keep while they wait for an
    answer, has a place in each of so many ``slots``.
    """

    def __init__(
        self, plan: Plan, largest: Chunk, dtype: torch.dtype, device: torch.device, slots: int = 1
    ) -> None:
        self.plan, self.largest, self.dtype = plan, largest, dtype
        self.moves = 0
        self.touched: dict[tuple[str, int], list[int]] = {}  # by which moves
        for move in plan:
            for key in self._touches(move):
                self.touched.setdefault(key, []).append(self.moves)
            self.moves += 1
        self.lasting = {CHUNK}  # the layers whose buffers are in the slots
        if plan.own:
            waiting = (key[1] for move in plan.phases()["late"] for key in self._touches(move))
            cuts = {plan.layers.start, plan.layers.stop} - {len(plan.architecture.layers)}
            self.lasting |= {*(cut - 1 for cut in cuts), *waiting}
        lodgers = (self._lodgers(largest, slot).items() for slot in range(slots))
        self.arena = Arena(dict(chain(*lodgers)), device)
        # In place of their groups' statistics, frozen layers read their running ones.
        self.fixed = {
            shape.index: torch.zeros(
                largest.groups, 3, shape.in_padded, dtype=torch.float32, device=device
            )
            for shape in plan.architecture.layers[plan.layers.start : plan.learning.start]
            if shape.index in plan.layers
        }

    def views(self, chunk: Chunk, embedding: Tensor | None, slot: int = 0) -> Buffers:
        found: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, lodger in self._lodgers(chunk, slot).items():
            found[key[0]][key[1]] = self.arena.view(key, lodger)
        whole, classes = found.pop(CHUNK), self.plan.architecture.classes
        layers = {index: LayerBuffers(**each) for index, each in found.items()}
        first = Input(whole["pixels"], whole.pop("statistics"), whole["labels"], embedding, classes)
        inputs = {0: first} | {
            index + 1: Input(each.h, each.statistics)
            for index, each in layers.items()
            if each.statistics is not None
        }
        for index, table in self.fixed.items():
            source = inputs.get(index) or Input(layers[index - 1].h, table)
            inputs[index] = replace(source, statistics=table[: chunk.groups])
        return Buffers(chunk, first, inputs, layers, **whole)

    def _touches(self, move: Move) -> list[tuple[str, int]]:
        other = self.plan.source(move) if move.kind == "feedback" else move.layer - 1
        keys = [("output", move.layer), ("output", other)]
        return keys + [("inbox", move.layer)] * (move.kind != "forward")

    def _lodgers(self, chunk: Chunk, slot: int) -> dict[tuple[int, str, int], Lodger]:
        """By layer, name and slot."""
        plan, architecture, lodgers = self.plan, self.plan.architecture, {}
        images, rows, groups = chunk.images, chunk.rows, chunk.groups
        shapes, classes, blocks = architecture.layers, architecture.classes, len(architecture.tops)

        def add(index: int, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> None:
            if index in self.lasting:
                lodgers[index, name, slot] = Lodger(shape, dtype, 0, self.moves)
            else:
                moves = self.touched["inbox" if name in ("messages", "sums") else "output", index]
                lodgers[index, name, 0] = Lodger(shape, dtype, moves[0], moves[-1])

        size, kind = input_layout(shapes[0], self.dtype)
        add(CHUNK, "pixels", images * (0 in plan.layers), *size, dtype=kind)
        add(CHUNK, "labels", images, rows, dtype=torch.int64)
        add(CHUNK, "statistics", groups, 3, shapes[0].in_padded)
        add(CHUNK, "goodness", blocks, images, classes if architecture.anchored else rows)
        add(CHUNK, "loss", blocks, images)
        if not architecture.anchored:
            add(CHUNK, "hardest", blocks, images, dtype=torch.int32)
        live = rows if plan.dense_messages else 2
        for shape in shapes[max(plan.layers.start - 1, 0) : plan.layers.stop]:
            index, learns = shape.index, shape.index in plan.learning
            add(index, "h", images, rows, *shape.stored, dtype=self.dtype)
            if shape.pool and learns:
                add(index, "choice", images, rows, *shape.stored, dtype=torch.uint8)
            if plan.options.freeze <= index + 1 < len(shapes):
                add(index, "statistics", groups, 3, shape.out_padded)
            if shape.scored and architecture.anchored and index in plan.layers:
                add(index, "energy", images, shape.features_padded)
            if shape.scored and architecture.anchored and learns:
                add(index, "pull", images, math.prod(shape.grid), shape.out_padded)
                add(index, "slopes", images, classes)
            elif shape.scored and learns:
                add(index, "pull", images, 2)
            if senders := len(plan.senders(index)):
                add(index, "messages", senders, images, live, *shape.stored, dtype=self.dtype)
                add(index, "sums", senders, groups, 2, shape.out_padded)
        return lodgers


def input_layout(first: LayerShape, dtype: torch.dtype) -> tuple[tuple[int, ...], torch.dtype]:
    """One image's shape and type, as the first layer reads it."""
    if first.planar:
        return (first.colours, first.height, first.width), torch.float32
    return (1, first.height, first.width, first.in_padded), dtype


def load_pixels(pixels: Tensor, images: Tensor) -> None:
    """Copies images of any layout, type and device into a buffer of ``input_layout``."""
    if pixels.ndim == 5:
        pixels[..., images.shape[1] :].zero_()
        pixels = pixels[:, 0, :, :, : images.shape[1]].permute(0, 3, 1, 2)
    pixels.copy_(upload(images, pixels.device))
    if images.dtype == torch.uint8:
        pixels.div_(255)


def load_statistics(table: Tensor, layer: LayerTensors) -> None:
    """Writes a layer's running statistics into every group's entry."""
    table[:, 0, : len(layer.running_mean)] = layer.running_mean
    table[:, 1, : len(layer.running_var)] = (layer.running_var + EPSILON).rsqrt()
