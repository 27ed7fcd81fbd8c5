"""Scores labels with running statistics, in bounded memory for any number of images and classes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .. import backends
from ..backends.operands import Epilogue, Forward, Input, Launch, MicroBatch, Selection
from ..checks import check_scores
from ..method import backpropagation, equations
from ..method.model import Model
from ..method.step_options import check_cascade
from .backend_choice import choose_backend
from .fused.binding import anchors_of, bind_kernels
from .fused.workspace import bytes_per_image, input_layout, load_pixels, load_statistics

REFERENCE_ROWS = 256  # rows that the reference takes at once


def goodness(model: Model, images: Tensor, backend: str, precision: str) -> Tensor:
    if model.head is not None:
        raise ValueError("a network with a head has no goodness: call it for its scores")
    chosen = choose_backend(model, backend, precision)
    scorer = Scorer(model, len(images), len(model.architecture.tops), chosen)
    result = torch.empty(
        len(images),
        model.architecture.classes,
        len(model.architecture.tops),
        dtype=scorer.dtype,
        device=images.device,
    )
    for part in scorer.parts():
        result[part] = scorer.all_labels(images[part], scorer.depth)
    return result


@torch.no_grad()
def head_scores(model: Model, images: Tensor, backend: str, precision: str) -> Tensor:
    choose_backend(model, backend, precision)
    score, parts = partial(backpropagation.scores, model), images.split(REFERENCE_ROWS)
    scores = [model.with_mirror(score, part.to(model.device)) for part in parts]
    return torch.cat(scores).to(images.device)


def predict(
    model: Model,
    decode: list[int],
    images: Tensor,
    backend: str,
    precision: str,
    cascade: tuple[int, int] | None,
) -> Tensor:
    if model.head is not None:
        if cascade is not None:
            raise ValueError("a network with a head scores all labels at once: it has no cascade")
        return check_scores(head_scores(model, images, backend, precision)).argmax(dim=1)
    if cascade is not None and model.architecture.anchored:
        raise ValueError("cascade has no meaning in the anchored form: one pass scores every label")
    if model.architecture.anchored:
        model, decode = _only_blocks(model, decode), list(range(len(decode)))
    depth, keep = _check_cascade(cascade, decode[-1] + 1, model.architecture.classes)
    scorer = Scorer(model, len(images), decode[-1] + 1, choose_backend(model, backend, precision))
    result = torch.empty(len(images), dtype=torch.int64, device=images.device)
    for part in scorer.parts():
        early = check_scores(scorer.all_labels(images[part], depth))
        if keep == model.architecture.classes:
            result[part] = early[..., decode].sum(dim=2).argmax(dim=1)
            continue
        labels = early[..., -1].topk(keep, dim=1).indices.sort(dim=1).values
        late = check_scores(scorer.kept_labels(images[part], labels, early))
        best = late[..., decode].sum(dim=2).argmax(dim=1)
        result[part] = labels.gather(1, best[:, None])[:, 0]
    return result


def _only_blocks(model: Model, blocks: list[int]) -> Model:
    """Returns the model cut after the last of ``blocks``, with a goodness for those blocks only."""
    tops = [model.architecture.tops[block] for block in blocks]
    shapes = tuple(replace(s, scored=s.index in tops) for s in model.shapes[: tops[-1] + 1])
    architecture = replace(model.architecture, layers=shapes)
    return replace(model, architecture=architecture, layers=model.layers[: len(shapes)])


def _check_cascade(cascade: tuple[int, int] | None, layers: int, classes: int) -> tuple[int, int]:
    """Checks a cascade, and returns (depth, keep). Without one, every label is kept."""
    if cascade is None:
        return layers, classes
    depth, keep = check_cascade("cascade", cascade)
    if depth >= layers:
        raise ValueError(f"the cascade's depth must be under the {layers} layers used, not {depth}")
    return (depth, keep) if keep < classes else (layers, classes)


def _rows_per_image(model: Model) -> int:
    return 1 if model.architecture.anchored else model.architecture.classes


class Scorer:
    """Takes a few images at a time through the first ``depth`` blocks."""

    def __init__(self, model: Model, images: int, depth: int, backend: backends.Backend) -> None:
        self.model, self.count, self.depth = model, images, depth
        self.dtype, self.device = model.dtype, model.device
        self.fused = FusedForward(model, backend, images, depth) if backend.fused else None
        self.rows = self.fused.capacity if self.fused else REFERENCE_ROWS

    def parts(self) -> Iterator[slice]:
        most = max(1, self.rows // _rows_per_image(self.model))
        size = -(-self.count // -(-self.count // most))  # equal parts reuse their launches
        return (slice(start, start + size) for start in range(0, self.count, size))

    def all_labels(self, images: Tensor, depth: int) -> Tensor:
        """Returns the goodness (images, K, depth) of every label."""
        labels = torch.arange(_rows_per_image(self.model), device=self.device).expand(
            len(images), -1
        )
        return self._score(images, labels, depth)

    def kept_labels(self, images: Tensor, labels: Tensor, early: Tensor) -> Tensor:
        """Returns the goodness (images, keep, blocks) of some labels. It must directly follow the
        call of ``all_labels`` that gave ``early``."""
        if not self.fused or self.model.mirror or self.model.architecture.classes > self.rows:
            return self._score(images, labels, self.depth)  # the activations are gone
        done = early.shape[2]
        late = self.fused.resume(labels, self.model.architecture.classes, range(done, self.depth))
        return torch.cat([early.gather(1, labels[..., None].expand(-1, -1, done)), late], dim=2)

    @torch.no_grad()
    def _score(self, images: Tensor, labels: Tensor, depth: int) -> Tensor:
        def score(some: Tensor, view: Tensor) -> Tensor:
            if self.fused:
                return self.fused.start(view, some, depth)
            return equations.infer(self.model, view.to(self.device), some)[..., :depth]

        parts = labels.split(self.rows, dim=1)
        return torch.cat(
            [self.model.with_mirror(partial(score, some), images) for some in parts], dim=1
        )


def _head(memory: Tensor, *shape: int) -> Tensor:
    return memory[: math.prod(shape)].view(shape)


class FusedForward:
    """Runs the forward kernels, which alternate between two buffers of ``capacity`` rows."""

    def __init__(self, model: Model, backend: backends.Backend, images: int, depth: int) -> None:
        self.model, self.tops = model, model.architecture.tops[:depth]
        self.shapes = shapes = model.shapes[: self.tops[-1] + 1]
        self.kernels = bind_kernels(backend, model, range(len(model.layers)))
        dtype, per_image = self.kernels.dtype, _rows_per_image(model)
        fitting = self.kernels.images_at_once(
            bytes_per_image(shapes, [1] * len(shapes), 2, dtype.itemsize), per_image
        )
        self.capacity = rows = max(1, min(fitting, images * per_image))
        new, sizes = model.layers[0].weight.new_empty, [math.prod(s.stored) for s in shapes]
        self.outputs = [new(rows * max(sizes[i::2], default=0), dtype=dtype) for i in (0, 1)]
        size, kind = input_layout(shapes[0], dtype)
        self.pixels = new(max(1, rows // per_image), *size, dtype=kind)
        self.labels, self.kept = (new(rows, dtype=torch.int64) for _ in range(2))
        self.scores_a_row = model.architecture.classes // per_image
        self.goodness = new(depth * rows * self.scores_a_row)
        self.energy = new(rows * max(shape.features_padded for shape in shapes))
        self.statistics = [new(1, 3, shape.in_padded).zero_() for shape in shapes]
        for table, layer in zip(self.statistics, model.layers, strict=False):
            load_statistics(table, layer)
        self.launches: dict[tuple[int, int, range], list[Launch]] = {}

    def start(self, images: Tensor, labels: Tensor, depth: int) -> Tensor:
        load_pixels(self.pixels[: len(images)], images)
        _head(self.labels, *labels.shape).copy_(labels)
        return self._run(len(images), labels.shape[1], range(depth))

    def resume(self, kept: Tensor, rows: int, blocks: range) -> Tensor:
        """Goes on with only the rows ``kept`` (images, keep) of the ``rows`` that were started."""
        places, keep = _head(self.kept, *kept.shape).copy_(kept), kept.shape[1]
        return self._run(len(kept), keep, blocks, Selection(places, keep, rows))

    def _h(self, index: int, images: int, rows: int) -> Tensor:
        return _head(self.outputs[index % 2], images, rows, *self.shapes[index].stored)

    def _run(
        self, images: int, rows: int, blocks: range, chosen: Selection | None = None
    ) -> Tensor:
        scores = _head(self.goodness, len(blocks), images, rows * self.scores_a_row)
        key = images, rows, blocks
        if key not in self.launches:
            by_top = dict(zip(self.tops[blocks.start :], scores, strict=False))
            layers = range(self.tops[blocks.start - 1] + 1 if blocks.start else 0, max(by_top) + 1)
            ops = [self._forward(index, images, rows, by_top.get(index)) for index in layers]
            if chosen:
                below = self._h(layers.start - 1, images, chosen.rows)
                ops[0] = replace(ops[0], input=replace(ops[0].input, x=below, selection=chosen))
            self.launches[key] = [launch for op in ops for launch in self.kernels.launches(op)]
        self.kernels.run(self.launches[key])
        return scores.permute(1, 2, 0).clone()

    def _forward(self, index: int, images: int, rows: int, scores: Tensor | None) -> Forward:
        model, shape, layer = self.model, self.shapes[index], self.model.layers[index]
        if index:
            source = Input(self._h(index - 1, images, rows), self.statistics[index])
        else:
            label = _head(self.labels, images, rows), model.embedding, model.architecture.classes
            source = Input(self.pixels[:images], self.statistics[0], *label)
        energy = _head(self.energy, images, shape.features_padded) if shape.scored else None
        epilogue = Epilogue(
            layer.bias, True, goodness=scores, anchors=anchors_of(model, index, energy)
        )
        micro_batch = MicroBatch(images, rows, group_size=images, statistics_rows=1)
        return Forward(
            shape, micro_batch, source, layer.weight, self._h(index, images, rows), epilogue
        )
