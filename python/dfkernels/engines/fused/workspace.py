"""Allocates the memory of a training step once, sized by the micro-batch and the window.

A buffer lives only from the first action of the plan that uses it to the last, so neither depth nor
batch size adds to it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Final

import torch
from torch import Tensor

from ...backends.operands import Input, MicroBatch, Selection
from ...device_copy import as_array, upload
from ...input_stage import InputStage
from ...method.architecture import LayerShape
from ...method.equations import EPSILON
from ...method.plan import Action, Plan
from .memory import Arena, TensorSpec

NO_LAYER: Final = -1  # in place of a layer, for what belongs to none


@dataclass(frozen=True)
class LayerBuffers:
    """Holds a layer's outputs and the gradients that reach it. ``operands`` explains each."""

    h: Tensor
    pool_indices: Tensor | None = None
    statistics: Tensor | None = None
    grad_energy: Tensor | None = None
    energy: Tensor | None = None
    grad_goodness: Tensor | None = None
    grad_inputs: Tensor | None = None
    sums: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Buffers:
    """Holds the views of a workspace for one micro-batch."""

    micro_batch: MicroBatch
    prepared: Input  # what the first kernel writes; a frozen first layer has other statistics
    inputs: dict[int, Input]
    layers: dict[int, LayerBuffers]
    pixels: Tensor
    labels: Tensor
    goodness: Tensor  # these three have an entry a block
    loss: Tensor
    hardest: Tensor | None = None
    selection: Selection | None = None  # these three if a cascade drops some rows
    late_goodness: Tensor | None = None  # by kept row, for the blocks past the cut
    late_hardest: Tensor | None = None

    def spread_goodness(self, depth: int) -> None:
        """Copies the goodness of the blocks from ``depth`` on to the rows that it belongs to."""
        if self.selection and self.late_goodness is not None:
            late = self.late_goodness[depth:]
            places = self.selection.kept.expand(late.shape)
            self.goodness[depth:].fill_(-torch.inf).scatter_(2, places, late)


def bytes_per_image(
    shapes: Sequence[LayerShape], rows: Sequence[int], slots: int, itemsize: int
) -> int:
    """Returns a bound on one image's activations, with those of ``slots`` layers alive."""
    sizes = [count * math.prod(shape.stored) for count, shape in zip(rows, shapes, strict=True)]
    return itemsize * sum(max(sizes[slot::slots], default=0) for slot in range(slots))


class Workspace:
    """Holds the buffers of any micro-batch up to the size of ``largest``.

    A pipeline has ``slots`` micro-batches in flight. Each slot has its own copy of the buffers that
    ranks exchange, and of those that are kept until gradients come back.

    If an update ``overlaps`` the next forward pass, its buffers stay taken until that has ended.
    """

    def __init__(
        self,
        plan: Plan,
        largest: MicroBatch,
        dtype: torch.dtype,
        device: torch.device,
        slots: int = 1,
        overlaps: bool = False,
    ) -> None:
        self.plan, self.largest, self.dtype = plan, largest, dtype
        self.actions, forwards = 0, []
        self.touched: dict[tuple[str, int], list[int]] = {}  # the actions that use each buffer
        for action in plan:
            for key in self._touches(action):
                self.touched.setdefault(key, []).append(self.actions)
            forwards += [self.actions] * (action.kind == "forward")
            self.actions += 1
        for used in self.touched.values() if overlaps else ():
            used.append(next((each for each in forwards if each > used[-1]), used[-1]))
        self.lasting = {NO_LAYER}  # the layers whose buffers are in the slots
        if plan.own:
            waiting = (key[1] for each in plan.phases()["deferred"] for key in self._touches(each))
            cuts = {plan.layers.start, plan.layers.stop} - {len(plan.architecture.layers)}
            self.lasting |= {*(cut - 1 for cut in cuts), *waiting}
        specs = (self._specs(largest, slot).items() for slot in range(slots))
        self.arena = Arena(dict(chain(*specs)), device)
        # In place of their groups' statistics, these layers read their running ones.
        last_fixed = plan.layers.stop if plan.stream else plan.learning.start
        shapes = plan.architecture.layers[plan.layers.start : min(last_fixed, plan.layers.stop)]
        zeros = torch.zeros((), dtype=torch.float32, device=device).new_zeros
        self.fixed = {shape.index: zeros(largest.groups, 3, shape.in_padded) for shape in shapes}

    def views(self, micro_batch: MicroBatch, embedding: Tensor | None, slot: int = 0) -> Buffers:
        found: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, spec in self._specs(micro_batch, slot).items():
            found[key[0]][key[1]] = self.arena.view(key, spec)
        whole, classes = found.pop(NO_LAYER), self.plan.architecture.classes
        layers = {index: LayerBuffers(**each) for index, each in found.items()}
        first = Input(whole["pixels"], whole.pop("statistics"), whole["labels"], embedding, classes)
        counted = {index: x for index, x in layers.items() if x.statistics is not None}
        inputs = {0: first} | {index + 1: Input(x.h, x.statistics) for index, x in counted.items()}
        for index, table in self.fixed.items():
            source = inputs.get(index) or Input(layers[index - 1].h, table)
            inputs[index] = replace(source, statistics=table[: micro_batch.groups])
        kept = whole.pop("kept", None)
        selection = None if kept is None else Selection(kept, kept.shape[1], micro_batch.rows)
        return Buffers(micro_batch, first, inputs, layers, selection=selection, **whole)

    def _touches(self, action: Action) -> list[tuple[str, int]]:
        other = self.plan.source(action) if action.kind == "feedback" else action.layer - 1
        keys = [("output", action.layer), ("output", other)]
        return keys + [("received", action.layer)] * (action.kind != "forward")

    def _specs(self, micro_batch: MicroBatch, slot: int) -> dict[tuple[int, str, int], TensorSpec]:
        """Returns the shape and the lifetime of every buffer, by layer, name and slot."""
        plan, architecture, specs = self.plan, self.plan.architecture, {}
        images, rows, groups = micro_batch.images, micro_batch.rows, micro_batch.groups
        shapes, classes, blocks = architecture.layers, architecture.classes, len(architecture.tops)

        def add(index: int, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> None:
            if index in self.lasting:
                specs[index, name, slot] = TensorSpec(shape, dtype, 0, self.actions)
            else:
                kind = "received" if name in ("grad_inputs", "sums") else "output"
                actions = self.touched[kind, index]
                specs[index, name, 0] = TensorSpec(shape, dtype, actions[0], actions[-1])

        size, kind = input_layout(shapes[0], self.dtype)
        add(NO_LAYER, "pixels", images * (0 in plan.layers), *size, dtype=kind)
        add(NO_LAYER, "labels", images, rows, dtype=torch.int64)
        add(NO_LAYER, "statistics", groups, 3, shapes[0].in_padded)
        add(NO_LAYER, "goodness", blocks, images, classes if architecture.anchored else rows)
        add(NO_LAYER, "loss", blocks, images)
        if not architecture.anchored:
            add(NO_LAYER, "hardest", blocks, images, dtype=torch.int32)
        if (kept := plan.options.rows_kept(rows)) < rows:
            add(NO_LAYER, "kept", images, kept, dtype=torch.int64)
            add(NO_LAYER, "late_goodness", blocks, images, kept)
            add(NO_LAYER, "late_hardest", blocks, images, dtype=torch.int32)
        live = rows if plan.dense_grad_inputs else 2
        for shape in shapes[max(plan.layers.start - 1, 0) : plan.layers.stop]:
            index, learns = shape.index, shape.index in plan.learning
            output = images, plan.rows_in(index, rows), *shape.stored
            add(index, "h", *output, dtype=self.dtype)
            if shape.pool and learns:
                add(index, "pool_indices", *output, dtype=torch.uint8)
            if plan.options.freeze <= index + 1 < len(shapes) and not plan.only_anchors:
                add(index, "statistics", groups, 3, shape.out_padded)
            if shape.scored and architecture.anchored and index in plan.layers:
                add(index, "energy", images, shape.features_padded)
            if shape.scored and architecture.anchored and learns:
                add(index, "grad_energy", images, math.prod(shape.grid), shape.out_padded)
                add(index, "grad_goodness", images, classes)
            elif shape.scored and learns:
                add(index, "grad_energy", *output[:2])
            if upper_losses := len(plan.upper_losses(index)):
                size = upper_losses, images, live, *shape.stored
                add(index, "grad_inputs", *size, dtype=self.dtype)
            if upper_losses and not plan.stream:
                add(index, "sums", upper_losses, groups, 2, shape.out_padded)
        return specs


def input_layout(first: LayerShape, dtype: torch.dtype) -> tuple[tuple[int, ...], torch.dtype]:
    """Returns one image's shape and type, as the first layer reads it."""
    if first.planar:
        return (first.colours, first.height, first.width), torch.float32
    return (1, first.height, first.width, first.in_padded), dtype


def load_pixels(pixels: Tensor, images: Tensor, stage: InputStage) -> None:
    """Takes images of any layout, type and device into a buffer of ``input_layout``."""
    if pixels.ndim == 5:
        pixels[..., images.shape[1] :].zero_()
        pixels = pixels[:, 0, :, :, : images.shape[1]].permute(0, 3, 1, 2)
    images = upload(images, pixels.device)
    if images.dtype == torch.uint8 and stage.keeps_bytes:
        pixels.copy_(images).div_(255)
    else:
        pixels.copy_(stage(images))


def statistics_loader(table: Tensor, mean: Tensor, variance: Tensor) -> Callable[[], None]:
    """Returns what writes a layer's running statistics into every group's entry of a table."""
    means, inverses, _ = map(as_array, table[..., : len(mean)].unbind(1))
    mean, variance = as_array(mean), as_array(variance)

    def load() -> None:
        means[:], inverses[:] = mean, (variance + EPSILON) ** -0.5

    return load
