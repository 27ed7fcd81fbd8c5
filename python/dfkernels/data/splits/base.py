"""Defines a split, which is labelled images that can be read in batches any number of times."""

import copy
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...checks import as_images, check_pixels, naming
from ...checks.scale import are_binary, in_unit_range
from ...device_copy import has_room, upload
from ..images import Shape
from ..labels import Label, encode, find

Batch = tuple[Tensor, Tensor]
Batches = Generator[Batch, None, None]
SAMPLE_SEED: Final = 0  # gives each image a key. The lowest make the sample, in any kind of source
SAMPLE_IMAGES: Final = 2048
SAMPLE_VALUES: Final = 1 << 16  # of each channel, so that a rare feature shows
SAMPLE_BYTES: Final = 32 << 20


def batch_sizes(count: int, size: int, least: int = 1) -> list[int]:
    """Cuts ``count`` images into batches. A last one of under ``least`` joins the one before."""
    whole, rest = divmod(count, size)
    joins = whole > 0 and rest < least
    return [size] * (whole - joins) + [rest + size * joins] * (count > 0)


@dataclass(frozen=True)
class BatchOrder:
    """Describes how one pass over a split is shuffled and cut into batches."""

    batch_size: int
    seed: int | None = None  # shuffles it
    skip: int = 0  # batches that were taken before the run was stopped
    # This gives the part of a batch that this rank reads. The other images may be left blank.
    share: Callable[[int], slice] = slice
    least: int = 1

    def order(self, count: int) -> Sequence[Tensor]:
        indices = torch.arange(count)
        if self.seed is not None:
            indices = torch.randperm(count, generator=torch.Generator().manual_seed(self.seed))
        return indices.split(batch_sizes(count, self.batch_size, self.least))


class Split(ABC):
    input_shape: Shape
    names: Sequence[Label]
    labels: Tensor  # indices into ``names``; in a stream, one for each label that occurs
    numbered = False  # the source gave numbers, and ``names`` is its own list of what they mean
    unit_range = True  # the pixels go from 0 to 1, once uint8 is divided by 255
    integers = True  # they were stored as such
    binary = False  # and all are 0 or 1, so that 1 is white
    generator: torch.Generator | None = None  # a DataLoader's own, which a checkpoint must keep
    is_loader = False  # a DataLoader, which cuts its own batches
    least_batch = 1  # of a training run
    columns: Sequence[str] = ()  # the features' names, from a network or else from a table's header
    unread = ""  # names the files that were found beside it, and not used

    @abstractmethod
    def size(self) -> int:
        """Returns how many images a pass has."""

    def steps(self, batch_size: int) -> int:
        return len(batch_sizes(self.size(), batch_size, self.least_batch))

    @abstractmethod
    def digests(self) -> list[int]:
        """Returns a hash of each image, which its exact copies share."""

    @abstractmethod
    def counts(self) -> Tensor:
        """Returns how many images have each of the ``names``."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Returns a summary that shows whether a run is resumed on the data that it began with."""

    @abstractmethod
    def all_binary(self) -> bool:
        """Tells whether every pixel is 0 or 1, as it is stored."""

    @abstractmethod
    def _batches(self, plan: BatchOrder) -> Batches: ...

    @abstractmethod
    def _sample(self) -> Batch: ...

    def batches(self, plan: BatchOrder) -> Batches:
        """Yields images (B, C, H, W) and their labels (B,)."""
        with closing(self._batches(plan)) as batches:
            for images, labels in batches:
                yield images * 255 if self.binary else images, labels

    def sample(self) -> Batch:
        """Returns some images and their labels, on the CPU and shuffled, the same every time."""
        images, labels = self._sample()
        return images * 255 if self.binary else images, labels

    def keep_on(self, device: torch.device) -> None:  # noqa: B027 (most sources stay where they are)
        """Keeps the images where a run on this device gets them fastest, if there is room."""

    def relabel(self, classes: Sequence[Label], what: str = "labels") -> None:
        """Makes the labels index ``classes``, by name."""
        if self.numbered and list(classes) == list(range(len(self.names))):
            self.names = classes  # they have no names to match, and there are as many
        used, codes = self.labels.unique(return_inverse=True)
        places = find([self.names[index] for index in used.tolist()], classes, what)
        self.labels, self.names = torch.tensor(places)[codes], classes

    def name_numbers(self, classes: Sequence[Label], what: str = "labels") -> None:
        """Declares that the source's labels are indices into ``classes``."""
        self.relabel(range(len(classes)), what)
        self.names, self.numbered = classes, True


Splits = Sequence[Split]  # the main one, and then any that is held out


def sample_size(shape: Sequence[int]) -> int:
    rows = max(SAMPLE_IMAGES, SAMPLE_VALUES // math.prod(shape[1:]))
    return max(16, min(rows, SAMPLE_BYTES // (4 * math.prod(shape))))


class IndexedSplit(Split):
    """Is a split with random access. ``rows`` are its images' indices in the underlying storage."""

    rows: Tensor
    _sampled: Batch | None = None  # images, and their places

    @abstractmethod
    def read(self, rows: Tensor) -> Tensor: ...

    def size(self) -> int:
        return len(self.rows)

    def digests(self) -> list[int]:
        return [each for some in self.rows.split(256) for each in digests_of(self.read(some))]

    def counts(self) -> Tensor:
        return self.labels.bincount(minlength=len(self.names))

    def all_binary(self) -> bool:
        return all(are_binary(self.read(some)).all() for some in self.rows.split(256))

    def _sample(self) -> Batch:
        if self._sampled is None:
            order = np.random.default_rng(SAMPLE_SEED).random(len(self.rows)).argsort()
            indices = torch.from_numpy(order[: sample_size(self.input_shape)])
            self._sampled = self.read(self.rows[indices]).cpu(), indices
        return self._sampled[0], self.labels[self._sampled[1]]

    def _batches(self, plan: BatchOrder) -> Batches:
        for indices in plan.order(len(self.rows))[plan.skip :]:
            yield self.read(self.rows[indices]), self.labels[indices]

    def fingerprint(self) -> str:
        some = self.read(self.rows[:: -(-len(self.rows) // 8)]).cpu().float()
        digest = hashlib.sha256(self.labels.numpy().tobytes() + some.numpy().tobytes())
        return f"{len(self.rows)} images, digest {digest.hexdigest()[:12]}"

    def hold_out(self, share: float, stratified: bool = True) -> tuple[Self, Self]:
        """Returns the remaining images and a random share, which does not depend on the run's seed.
        A ``stratified`` share takes alike from each class, and never a class's last image."""
        count = round(share * len(self.rows)) if 0 < share < 1 else 0
        if not 0 < count < len(self.rows):
            raise ValueError(
                f"val={share} must be a share of the {len(self.rows)} images, between 0 and 1, "
                "that leaves some on each side"
            )
        (indices,) = BatchOrder(len(self.rows), seed=0).order(len(self.rows))
        if stratified:
            # An image's turn is the share of its class that it would complete, at its midpoint.
            labels, counts = self.labels[indices], self.counts()
            places = labels.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[labels]
            spare = places < counts[labels] - 1
            turns = torch.where(spare, (places + 0.5).double() / counts[labels], torch.inf)
            indices, count = indices[turns.argsort(stable=True)], min(count, int(spare.sum()))
            if not count:
                raise ValueError(f"val={share} can hold nothing out: each class has only one image")
        return self.part(indices[count:].sort().values), self.part(indices[:count].sort().values)

    def part(self, indices: Tensor) -> Self:
        part = copy.copy(self)
        vars(part).update(rows=self.rows[indices], labels=self.labels[indices], _sampled=None)
        return part


def digest_of(leaves: Iterable[Any]) -> str:
    """Hashes the arrays, texts and numbers among these. It is the same in every process."""
    found = hashlib.sha256()
    for each in leaves:
        if isinstance(each, Tensor) and each.layout == torch.strided:
            found.update(each.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
        elif isinstance(each, np.ndarray | str | int | float):
            found.update(ascii(np.asarray(each).tolist()).encode())
    return found.hexdigest()[:12]


def digests_of(images: Tensor) -> list[int]:
    rows = images.cpu().flatten(1).contiguous().view(torch.uint8).numpy()
    return [hash(row.tobytes()) for row in rows]


def shape_of(images: Tensor) -> Shape:
    return images.shape[1], images.shape[2], images.shape[3]


class ArraySplit(IndexedSplit):
    def __init__(self, images: Any, labels: Any, input_shape: Shape | None = None) -> None:
        self.images = as_images(images, input_shape)
        self.names, self.labels = encode(labels, len(self.images))
        check_pixels(self.images)
        self.input_shape, self.unit_range = shape_of(self.images), in_unit_range(self.images)
        self.integers = self.images.dtype == torch.uint8
        self.rows = torch.arange(len(self.images))

    def read(self, rows: Tensor) -> Tensor:
        return self.images.index_select(0, upload(rows, self.images.device))

    def fingerprint(self) -> str:
        return f"{super().fingerprint()}, in all {digest_of(map(self.read, self.rows.split(256)))}"

    def keep_on(self, device: torch.device) -> None:
        if has_room(device, self.images.nbytes):
            self.images = self.images.to(device)


def arrays_of(source: object, images: Any, labels: Any, shape: Shape | None = None) -> ArraySplit:
    """Makes an ``ArraySplit``, and names the ``source`` file in any error."""
    with naming(source):
        return ArraySplit(images, labels, shape)
