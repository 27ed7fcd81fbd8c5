"""Holds a split that is a Dataset, a sequence of samples, or a DataLoader with its own batches."""

from bisect import insort
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, Final

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils import data as loading

from ...checks import as_tensor, check_pixels
from ...checks.scale import are_binary, in_unit_range
from .. import images as decoding
from .. import labels as naming
from ..flat_rows import Size, arrange
from ..image_survey import ImageSurvey
from ..labels import Label
from ..table_options import Reading
from . import base, dataset_items
from .base import Batch, Batches, BatchOrder, Shape, Split

LONG_RUN: Final = 16  # of one class: a whole group of images, whose statistics then erase it
_PICTURES: Final = Image.Image, decoding.EncodedImage, str


class StreamSplit(Split):
    """Reads its source through once at the start, to check it and to find its labels and length."""

    def __init__(self, source: Any, reading: Reading) -> None:
        self.source, self.reading = source, reading
        self.is_loader = isinstance(source, loading.DataLoader)
        self.generator = source.generator if self.is_loader else None
        if reading.shape is None and not self.is_loader:
            self.reading = replace(reading, shape=self._shape_of_pictures(reading.size))
        self._check()
        found = sorted({*self.tally, *self._unsampled()}, key=lambda name: (str(type(name)), name))
        if len({type(name) for name in found}) > 1:
            raise TypeError("labels must be all integers or all strings")
        self.places = {name: place for place, name in enumerate(found)}  # in `labels`
        self.names, self.labels = found, torch.arange(len(found))
        self.unlabelled = found == [-1]  # as `datasets` marks hidden labels
        classes = dataset_items.class_names(source, reading)
        if classes and all(isinstance(n, int) and 0 <= n < len(classes) for n in found):
            self.name_numbers(classes)

    def size(self) -> int:
        return self.tally.total()

    def steps(self, batch_size: int) -> int:
        return self.loader_batches if self.is_loader else super().steps(batch_size)

    def digests(self) -> list[int]:
        return self.hashes

    def counts(self) -> Tensor:
        each = torch.tensor([self.tally[name] for name in self.places])
        return torch.zeros(len(self.names), dtype=torch.int64).index_add_(0, self.labels, each)

    def fingerprint(self) -> str:
        return f"{self.size()} images"

    def all_binary(self) -> bool:
        return self.only_binary

    def _sample(self) -> Batch:
        return self.sampled[0], self._indices(self.sampled[1])

    def _batches(self, plan: BatchOrder) -> Batches:
        # Skipped batches are read all the same, so that random transforms draw as they did.
        for images, labels in islice(self._read(plan), plan.skip, None):
            check_pixels(images)  # a random transform or sampler may bring what the check did not
            yield images, self._indices(labels)

    def _indices(self, labels: list[Label]) -> Tensor:
        for name in set(labels) - self.places.keys():  # first met now, but the classes may have it
            classes = range(len(self.names)) if self.numbered else self.names
            self.places[name] = len(self.labels)
            self.labels = torch.tensor([*self.labels, *naming.find([name], classes, "labels")])
        return self.labels[[self.places[name] for name in labels]]

    def _check(self) -> None:
        self.tally: Counter[Label] = Counter()
        self.loader_batches, self.only_binary, self.hashes = 0, True, list[int]()
        lots, changes, last = np.random.default_rng(base.SAMPLE_SEED), -1, None
        kept: list[tuple[float, Tensor, Label]] = []  # the images of the lowest lots so far
        for images, labels in self._read(BatchOrder(256)):
            check_pixels(images, first=self.size())
            self.input_shape = base.shape_of(images)
            self.reading = replace(self.reading, shape=self.input_shape)
            self.unit_range &= in_unit_range(images)
            self.only_binary = self.only_binary and bool(are_binary(images).all())
            self.loader_batches += 1
            self.tally.update(labels)
            self.hashes += base.digests_of(images)
            changes += sum(a != b for a, b in zip([last, *labels], labels, strict=False))
            last, size = labels[-1], base.sample_size(self.input_shape)
            highest = kept[-1][0] if len(kept) == size else 1
            for i in np.flatnonzero((drawn := lots.random(len(labels))) < highest):
                insort(kept, (drawn[i], images[i].to("cpu", copy=True), labels[i]))
            del kept[size:]
        if not (count := self.size()):
            raise ValueError(f"there are no images in the {type(self.source).__name__}")
        self.sampled = torch.stack([each[1] for each in kept]), [each[2] for each in kept]
        by_chance = count * (1 - sum((n / count) ** 2 for n in self.tally.values()))
        own_order = self.is_loader or isinstance(self.source, loading.IterableDataset)
        self.in_class_order = own_order and 0 < changes <= min(count / LONG_RUN, by_chance / 5)

    def _unsampled(self) -> set[Label]:
        """Returns the labels that a loader's sampler may draw in a later epoch."""
        if not self.is_loader or isinstance(self.source.dataset, loading.IterableDataset):
            return set()
        loader, dataset = self.source, self.source.dataset
        sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
        if isinstance(sampler, loading.WeightedRandomSampler):
            reach = sampler.weights.nonzero()[:, 0].tolist()
        elif isinstance(sampler, loading.SubsetRandomSampler):
            reach = list(sampler.indices)
        elif isinstance(sampler, loading.SequentialSampler) or loader.batch_sampler is None:
            return set()
        else:
            reach = list(range(len(dataset)))
        shuffles = type(sampler) in (loading.RandomSampler, loading.SubsetRandomSampler)
        if shuffles and len(reach) == self.size() and not getattr(sampler, "replacement", False):
            return set()
        rest = loading.DataLoader(
            dataset, 256, sampler=reach, collate_fn=loader.collate_fn, generator=torch.Generator()
        )
        return {name for _, names in self._collated(rest) for name in names}

    def _collated(self, loader: Any) -> Iterator[tuple[Tensor, list[Label]]]:
        return (self._labelled(*dataset_items.pair(batch, self.reading)) for batch in loader)

    def _shape_of_pictures(self, size: Size | None) -> Shape | None:
        """Returns the input shape of Pillow's images or files, and None for arrays."""
        survey, coloured = ImageSurvey(), False
        with torch.random.fork_rng(devices=[]):
            for samples in self._samples(BatchOrder(1)):
                if not isinstance(picture := samples[0][0], _PICTURES):
                    return None
                survey.add(picture)
                coloured |= getattr(picture, "mode", "") == "RGB"
        if not survey.sizes:
            return None
        survey.colour |= coloured  # what a user has made RGB stays so, and one size stays too
        size = size or (next(iter(survey.sizes)) if len(survey.sizes) == 1 else None)
        survey.check(shape := survey.shape(size))
        return shape

    def _samples(self, plan: BatchOrder) -> Iterator[list[tuple[Any, Any]]]:
        if isinstance(self.source, loading.IterableDataset):
            loader: Any = loading.DataLoader(self.source, plan.batch_size, collate_fn=list)
            if plan.least > 1:
                items = chain.from_iterable(loader)
                loader = (list(islice(items, len(each))) for each in plan.order(self.size()))
        else:
            sampler = [batch.tolist() for batch in plan.order(len(self.source))]
            loader = loading.DataLoader(self.source, batch_sampler=sampler, collate_fn=list)
        return ([dataset_items.pair(item, self.reading) for item in batch] for batch in loader)

    def _read(self, plan: BatchOrder) -> Iterator[tuple[Tensor, list[Label]]]:
        if self.is_loader:
            return self._collated(self.source)
        return map(self._stack, self._samples(plan))

    def _stack(self, samples: list[tuple[Any, Any]]) -> tuple[Tensor, list[Label]]:
        pictures = [image for image, _ in samples]
        labels = [label.tolist() if isinstance(label, Tensor) else label for _, label in samples]
        shape, first = self.reading.shape, pictures[0]
        if shape and isinstance(first, _PICTURES if shape[0] in (1, 3) else _PICTURES[1:]):
            return decoding.decode_all(pictures, shape), _names(labels, len(labels))
        images = [as_tensor("an image", image) for image in pictures]
        if len(kinds := sorted({f"{tuple(image.shape)} {image.dtype}" for image in images})) > 1:
            raise ValueError(f"images must share a size and a type, found {', '.join(kinds)}")
        return self._labelled(torch.stack(images), labels)

    def _labelled(self, images: Any, labels: Any) -> tuple[Tensor, list[Label]]:
        images = arrange(images, self.reading)
        self.integers &= images.dtype == torch.uint8
        return images, _names(labels, len(images))


def _names(labels: Any, count: int) -> list[Label]:
    names, codes = naming.encode(labels, count)
    return [names[code] for code in codes.tolist()]
