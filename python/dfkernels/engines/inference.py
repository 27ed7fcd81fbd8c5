"""Scores labels on the fused kernels, in bounded memory for any number of images and classes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Final

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..backends import Backend
from ..backends.operands import Epilogue, Forward, Input, Launch, MicroBatch, Selection
from ..checks import check_scores
from ..method.model import Model, mirrored
from .fused.binding import anchors_of, bind_kernels
from .fused.workspace import bytes_per_image, input_layout, load_pixels, statistics_loader

KEPT_BYTES: Final = 8 << 20  # of activations, up to which a scorer is kept for the next call
_SCORERS: Any = WeakIdKeyDictionary()  # by the first weight of their network


def goodness(model: Model, images: Tensor, backend: Backend) -> Tensor:
    every = tuple(range(len(model.architecture.tops)))
    return _over_parts(model, every, images, backend, Scorer.all_labels)


def predict(model: Model, decode: Any, images: Tensor, backend: Backend, cascade: Any) -> Tensor:
    """The ``cascade`` has been checked, and drops some labels."""

    def choose(scorer: Scorer, some: Tensor) -> Tensor:
        scores = check_scores(scorer.all_labels(some, cascade and cascade[0]))
        if cascade:
            labels = scores[..., -1].topk(cascade[1], dim=1).indices.sort(dim=1).values
            scores = check_scores(scorer.kept_labels(some, labels, scores))
        best = (scores if len(decode) == scorer.depth else scores[..., decode]).sum(dim=2).argmax(1)
        return labels.gather(1, best[:, None])[:, 0] if cascade else best

    return _over_parts(model, tuple(decode), images, backend, choose)


def energies(model: Model, images: Tensor, backend: Backend) -> Tensor:
    """Returns the anchored form's energies in all blocks, scaled as the goodness takes them."""

    def measure(scorer: Scorer, some: Tensor) -> Tensor:
        scorer.all_labels(some)
        blocks = (scorer.energy_of(k, len(some))[:, : shapes[k].features] for k in scorer.tops)
        return torch.cat([each / each.shape[1] ** 0.5 for each in blocks], dim=1)

    every, shapes = tuple(range(len(model.architecture.tops))), model.shapes
    return _over_parts(replace(model, mirror=False), every, images, backend, measure)


def _over_parts(model: Model, decode: Any, images: Tensor, backend: Backend, score: Any) -> Tensor:
    """Calls ``score(scorer, some images)``. On a small network, binding takes longer than the
    kernels do, so the last scorer is kept."""
    first, layers, count = model.layers[0].weight, range(len(model.layers)), images.shape[0]
    inference = torch.is_inference_mode_enabled()  # whose buffers cannot be written outside it
    key = model.architecture, model.mirror, count, decode, backend, inference
    kept, scorer = _SCORERS.pop(first, (None, None))  # so that no other thread can take it
    if kept != (key, model.addresses(layers)):
        bind_kernels(backend, model, layers)  # which makes its tensors contiguous
        own = model.map(Tensor.detach)  # which holds on to the memory, and not to `first`
        own = _only_blocks(own, decode) if model.architecture.anchored else own
        scorer = Scorer(own, count, min(decode[-1] + 1, len(own.architecture.tops)), backend)
        kept = key, model.addresses(layers)
    found = [score(scorer, some) for some in scorer.parts(images)]
    if scorer.is_small:
        _SCORERS[first] = kept, scorer
    return (found[0] if len(found) == 1 else torch.cat(found)).to(images.device)


def _only_blocks(model: Model, blocks: Sequence[int]) -> Model:
    """Returns the model cut after the last of ``blocks``, with a goodness for those blocks only."""
    tops = [model.architecture.tops[block] for block in blocks]
    shapes = tuple(replace(s, scored=s.index in tops) for s in model.shapes[: tops[-1] + 1])
    architecture = replace(model.architecture, layers=shapes)
    return replace(model, architecture=architecture, layers=model.layers[: len(shapes)])


def _head(memory: Tensor, *shape: int) -> Tensor:
    return memory[: math.prod(shape)].view(shape)


class Scorer:
    """Takes a few images at a time through the first ``depth`` blocks. The forward kernels
    alternate between two buffers that each hold ``rows`` rows."""

    def __init__(self, model: Model, images: int, depth: int, backend: Backend) -> None:
        self.model, self.depth = model, depth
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
        self.labels, self.kept = (new(rows, dtype=torch.int64).zero_() for _ in range(2))
        self.goodness = new(depth * rows * self.classes // per_image)
        self.energy = {top: new(rows * shapes[top].features_padded) for top in self.tops}
        self.statistics = [new(1, 3, shape.in_padded).zero_() for shape in shapes]
        self.passes: dict[tuple[int, int, range], tuple[list[Launch], Tensor]] = {}
        pairs = zip(self.statistics, model.layers, strict=False)
        self.loaders = [statistics_loader(table, *layer[2:4]) for table, layer in pairs]
        self.every_label = torch.arange(per_image, device=model.device).expand(rows, -1)
        self.is_small = rows * each <= KEPT_BYTES

    def parts(self, images: Tensor) -> Sequence[Tensor]:
        """Takes the running statistics as they now are. Equal parts reuse their launches."""
        for load in self.loaders:
            load()
        count = -(-images.shape[0] // self.pixels.shape[0])
        return [images] if count == 1 else images.chunk(count)

    def all_labels(self, images: Tensor, depth: int | None = None) -> Tensor:
        """Returns the goodness (images, K, depth) of every label."""
        return self._score(images, self.every_label[: images.shape[0]], depth or self.depth)

    def kept_labels(self, images: Tensor, labels: Tensor, early: Tensor) -> Tensor:
        """Returns the goodness (images, keep, blocks) of some labels. It must directly follow the
        call of ``all_labels`` that gave ``early``."""
        if self.model.mirror or self.classes > self.rows:
            return self._score(images, labels, self.depth)  # the activations are gone
        done, (count, keep) = early.shape[2], labels.shape
        chosen = Selection(_head(self.kept, count, keep).copy_(labels), keep, self.classes)
        late = self._run(count, keep, range(done, self.depth), chosen)
        return torch.cat([early.gather(1, labels[..., None].expand(-1, -1, done)), late], dim=2)

    def _score(self, images: Tensor, labels: Tensor, depth: int) -> Tensor:
        def score(view: Tensor) -> Tensor:
            load_pixels(self.pixels[: view.shape[0]], view, self.model.stage)
            if not self.model.architecture.anchored:
                _head(self.labels, *labels.shape).copy_(labels)
            return self._run(view.shape[0], labels.shape[1], range(depth))

        if labels.shape[1] <= self.rows:
            return mirrored(score, images.detach(), self.model.mirror)
        return torch.cat([self._score(images, x, depth) for x in labels.split(self.rows, 1)], dim=1)

    def energy_of(self, top: int, images: int) -> Tensor:
        return _head(self.energy[top], images, self.shapes[top].features_padded)

    def _h(self, index: int, images: int, rows: int) -> Tensor:
        return _head(self.outputs[index % 2], images, rows, *self.shapes[index].stored)

    def _run(self, images: int, rows: int, blocks: range, chosen: Any = None) -> Tensor:
        if (key := (images, rows, blocks)) not in self.passes:
            columns = rows * self.classes // self.per_image
            scores = _head(self.goodness, len(blocks), images, columns)
            by_top = dict(zip(self.tops[blocks.start :], scores, strict=False))
            layers = range(self.tops[blocks.start - 1] + 1 if blocks.start else 0, max(by_top) + 1)
            ops = [self._forward(index, images, rows, by_top.get(index)) for index in layers]
            if chosen:
                below = self._h(layers.start - 1, images, chosen.rows)
                ops[0] = replace(ops[0], input=replace(ops[0].input, x=below, selection=chosen))
            launches = [launch for op in ops for launch in self.kernels.launches(op)]
            self.passes[key] = launches, scores.permute(1, 2, 0)
        self.kernels.run(self.passes[key][0])
        return self.passes[key][1].clone()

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
