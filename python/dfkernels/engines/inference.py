"""Scores labels on the fused kernels, in bounded memory for any number of images and classes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Final

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .. import backends
from ..backends.operands import Epilogue, Forward, Input, Launch, MicroBatch, Selection
from ..checks import check_scores
from ..method.model import Model
from .fused.binding import anchors_of, bind_kernels
from .fused.workspace import bytes_per_image, input_layout, load_pixels, load_statistics

FEW_IMAGES: Final = 16
_SCORERS: Any = WeakIdKeyDictionary()  # by the first weight of their network


def goodness(model: Model, images: Tensor, backend: backends.Backend) -> Tensor:
    scorer = Scorer(model, len(images), len(model.architecture.tops), backend)
    parts = [scorer.all_labels(images[part], scorer.depth) for part in scorer.parts()]
    return torch.cat(parts).to(images.device)


def predict(
    model: Model, decode: list[int], images: Tensor, backend: backends.Backend, cascade: Any
) -> Tensor:
    """The ``cascade`` has been checked, and drops some labels."""
    with _scorer_for(model, len(images), tuple(decode), backend) as scorer:
        blocks = list(range(len(decode))) if model.architecture.anchored else decode
        return _choose(scorer, blocks, images, cascade)


@contextmanager
def _scorer_for(
    model: Model, images: int, decode: tuple[int, ...], backend: backends.Backend
) -> Iterator["Scorer"]:
    """For a few images, binding takes longer than the kernels do, so the last scorer is kept."""
    first, layers = model.layers[0].weight, range(len(model.layers))
    inference = torch.is_inference_mode_enabled()  # whose buffers cannot be written outside it
    key = model.architecture, model.mirror, images, decode, backend, inference
    kept, scorer = _SCORERS.pop(first, (None, None))  # so that no other thread can take it
    if kept == (key, model.addresses(layers)):
        scorer.load_statistics()
    else:
        bind_kernels(backend, model, layers)  # which makes its tensors contiguous
        own = model.map(Tensor.detach)  # which holds on to the memory, and not to `first`
        own = _only_blocks(own, list(decode)) if model.architecture.anchored else own
        scorer = Scorer(own, images, min(decode[-1] + 1, len(own.architecture.tops)), backend)
    yield scorer
    if images <= FEW_IMAGES:
        _SCORERS[first] = (key, model.addresses(layers)), scorer


def _choose(scorer: "Scorer", decode: list[int], images: Tensor, cascade: Any) -> Tensor:
    answers = []
    for part in scorer.parts():
        scores = check_scores(scorer.all_labels(images[part], (cascade or [scorer.depth])[0]))
        if cascade:
            labels = scores[..., -1].topk(cascade[1], dim=1).indices.sort(dim=1).values
            scores = check_scores(scorer.kept_labels(images[part], labels, scores))
        best = (scores if len(decode) == scorer.depth else scores[..., decode]).sum(dim=2).argmax(1)
        answers.append(labels.gather(1, best[:, None])[:, 0] if cascade else best)
    return torch.cat(answers).to(images.device)


def energies(model: Model, images: Tensor, backend: backends.Backend) -> list[Tensor]:
    """Returns the energies (images, features) of each block of the anchored form."""
    model, parts = replace(model, mirror=False), []
    scorer = Scorer(model, len(images), len(model.architecture.tops), backend)
    for some in (images[part] for part in scorer.parts()):
        scorer.all_labels(some, scorer.depth)
        parts.append([scorer.energy_of(top, len(some)).clone() for top in scorer.tops])
    blocks = zip(scorer.tops, zip(*parts, strict=True), strict=True)
    return [torch.cat(each)[:, : model.shapes[top].features] for top, each in blocks]


def _only_blocks(model: Model, blocks: list[int]) -> Model:
    """Returns the model cut after the last of ``blocks``, with a goodness for those blocks only."""
    tops = [model.architecture.tops[block] for block in blocks]
    shapes = tuple(replace(s, scored=s.index in tops) for s in model.shapes[: tops[-1] + 1])
    architecture = replace(model.architecture, layers=shapes)
    return replace(model, architecture=architecture, layers=model.layers[: len(shapes)])


def _head(memory: Tensor, *shape: int) -> Tensor:
    return memory[: math.prod(shape)].view(shape)


class Scorer:
    """Takes a few images at a time through the first ``depth`` blocks. The forward kernels
    alternate between two buffers of so many ``rows``."""

    def __init__(self, model: Model, images: int, depth: int, backend: backends.Backend) -> None:
        self.model, self.count, self.depth = model, images, depth
        self.tops, self.classes = model.architecture.tops[:depth], model.architecture.classes
        self.shapes = shapes = model.shapes[: self.tops[-1] + 1]
        self.kernels = bind_kernels(backend, model, range(len(model.layers)))
        self.per_image = per_image = 1 if model.architecture.anchored else self.classes
        dtype = self.kernels.dtype
        each = bytes_per_image(shapes, [1] * len(shapes), 2, dtype.itemsize)
        rows = max(1, min(self.kernels.images_at_once(each, per_image), images * per_image))
        new, sizes = model.layers[0].weight.new_empty, [math.prod(s.stored) for s in shapes]
        self.outputs = [new(rows * max(sizes[i::2], default=0), dtype=dtype) for i in (0, 1)]
        self.rows, (size, kind) = rows, input_layout(shapes[0], dtype)
        self.pixels = new(max(1, rows // per_image), *size, dtype=kind)
        self.labels, self.kept = (new(rows, dtype=torch.int64) for _ in range(2))
        self.goodness = new(depth * rows * self.classes // per_image)
        self.energy = {top: new(rows * shapes[top].features_padded) for top in self.tops}
        self.statistics = [new(1, 3, shape.in_padded).zero_() for shape in shapes]
        self.launches: dict[tuple[int, int, range], list[Launch]] = {}
        self.load_statistics()

    def load_statistics(self) -> None:
        for table, layer in zip(self.statistics, self.model.layers, strict=False):
            load_statistics(table, layer)

    def parts(self) -> Iterator[slice]:
        size = -(-self.count // -(-self.count // len(self.pixels)))  # equal parts reuse launches
        return (slice(start, start + size) for start in range(0, self.count, size))

    def all_labels(self, images: Tensor, depth: int) -> Tensor:
        """Returns the goodness (images, K, depth) of every label."""
        labels = torch.arange(self.per_image, device=self.model.device)
        return self._score(images, labels.expand(len(images), -1), depth)

    def kept_labels(self, images: Tensor, labels: Tensor, early: Tensor) -> Tensor:
        """Returns the goodness (images, keep, blocks) of some labels. It must directly follow the
        call of ``all_labels`` that gave ``early``."""
        if self.model.mirror or self.classes > self.rows:
            return self._score(images, labels, self.depth)  # the activations are gone
        done, (count, keep) = early.shape[2], labels.shape
        chosen = Selection(_head(self.kept, count, keep).copy_(labels), keep, self.classes)
        late = self._run(count, keep, range(done, self.depth), chosen)
        return torch.cat([early.gather(1, labels[..., None].expand(-1, -1, done)), late], dim=2)

    @torch.no_grad()
    def _score(self, images: Tensor, labels: Tensor, depth: int) -> Tensor:
        def score(some: Tensor, view: Tensor) -> Tensor:
            load_pixels(self.pixels[: len(view)], view, self.model.stage)
            _head(self.labels, *some.shape).copy_(some)
            return self._run(len(view), some.shape[1], range(depth))

        parts = (partial(score, some) for some in labels.split(self.rows, dim=1))
        return torch.cat([self.model.with_mirror(each, images) for each in parts], dim=1)

    def energy_of(self, top: int, images: int) -> Tensor:
        return _head(self.energy[top], images, self.shapes[top].features_padded)

    def _h(self, index: int, images: int, rows: int) -> Tensor:
        return _head(self.outputs[index % 2], images, rows, *self.shapes[index].stored)

    def _run(self, images: int, rows: int, blocks: range, chosen: Any = None) -> Tensor:
        scores = _head(self.goodness, len(blocks), images, rows * self.classes // self.per_image)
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
        energy = self.energy_of(index, images) if shape.scored else None
        anchors, h = anchors_of(model, index, energy), self._h(index, images, rows)
        epilogue = Epilogue(layer.bias, True, goodness=scores, anchors=anchors)
        micro_batch = MicroBatch(images, rows, group_size=images, statistics_rows=1)
        return Forward(shape, micro_batch, source, layer.weight, h, epilogue)
