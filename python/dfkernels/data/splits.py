"""A split is labelled images that can be read in batches, again and again."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import as_images, check_pixels
from . import labels as naming
from .labels import Label

Batch = tuple[Tensor, Tensor]
Batches = Generator[Batch, None, None]
Shape = tuple[int, int, int]


@dataclass(frozen=True)
class Pass:
    """One pass over a split."""

    batch_size: int
    seed: int | None = None  # shuffles it
    skip: int = 0  # batches that were taken before the run was stopped
    # The part of a batch of this size that this rank reads. The other images may be left blank.
    share: Callable[[int], slice] = slice

    def order(self, count: int) -> Sequence[Tensor]:
        indices = torch.arange(count)
        if self.seed is not None:
            indices = torch.randperm(count, generator=torch.Generator().manual_seed(self.seed))
        return indices.split(self.batch_size) if count else ()


class Split(ABC):
    input_shape: Shape
    names: Sequence[Label]
    labels: Tensor  # indices into ``names``; in a stream, just those that occur
    unit_range = True  # the pixels go from 0 to 1, once uint8 is divided by 255
    generator: torch.Generator | None = None  # a DataLoader's own, which a checkpoint must keep

    @abstractmethod
    def size(self) -> int:
        """How many images a pass has."""

    @abstractmethod
    def steps(self, batch_size: int) -> int:
        """How many batches a pass has."""

    @abstractmethod
    def batches(self, plan: Pass) -> Batches:
        """Images (B, C, H, W) and their labels (B,)."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Tells whether a run is resumed on the data that it began with."""

    def sample(self, count: int) -> Batch:
        """About so many images and their labels, on the CPU, drawn alike every time."""
        images, labels = [], []
        with closing(self.batches(Pass(256, seed=0))) as batches:
            for some, theirs in batches:
                images.append(some.cpu())
                labels.append(theirs)
                if sum(map(len, labels)) >= count:
                    break
        return torch.cat(images), torch.cat(labels)

    def relabel(self, classes: Sequence[Label], what: str = "labels") -> None:
        """Makes the labels index ``classes``."""
        used, codes = self.labels.unique(return_inverse=True)
        places = naming.find([self.names[index] for index in used.tolist()], classes, what)
        self.labels, self.names = torch.tensor(places)[codes], classes


class Indexed(Split):
    """A split with random access. ``rows`` are its images' places in the storage beneath."""

    rows: Tensor

    @abstractmethod
    def read(self, rows: Tensor) -> Tensor: ...

    def size(self) -> int:
        return len(self.rows)

    def steps(self, batch_size: int) -> int:
        return -(-len(self.rows) // batch_size)

    def batches(self, plan: Pass) -> Batches:
        for indices in plan.order(len(self.rows))[plan.skip :]:
            yield self.read(self.rows[indices]), self.labels[indices]

    def fingerprint(self) -> str:
        some = self.read(self.rows[:: -(-len(self.rows) // 8)]).cpu().float()
        digest = hashlib.sha256(self.labels.numpy().tobytes() + some.numpy().tobytes())
        return f"{len(self.rows)} images, digest {digest.hexdigest()[:12]}"

    def hold_out(self, share: float) -> tuple["Indexed", "Indexed"]:
        """The rest, and a random share. It is the same share whatever the run's seed."""
        count = round(share * len(self.rows)) if 0 < share < 1 else 0
        if not 0 < count < len(self.rows):
            raise ValueError(
                f"val={share} must be a share of the {len(self.rows)} images, between 0 and 1, "
                "that leaves some on each side"
            )
        indices = torch.cat(tuple(Pass(len(self.rows), seed=0).order(len(self.rows))))
        return self.part(indices[count:].sort().values), self.part(indices[:count].sort().values)

    def part(self, indices: Tensor) -> "Indexed":
        part = copy.copy(self)
        part.rows, part.labels = self.rows[indices], self.labels[indices]
        return part


def shape_of(images: Tensor) -> Shape:
    return images.shape[1], images.shape[2], images.shape[3]


def in_unit_range(images: Tensor) -> bool:
    return not images.is_floating_point() or bool(images.amin() >= 0 and images.amax() <= 1)


class Arrays(Indexed):
    def __init__(self, images: Any, labels: Any, input_shape: Shape | None = None) -> None:
        self.images = as_images(images, input_shape)
        self.names, self.labels = naming.encode(labels, len(self.images))
        check_pixels(self.images)
        self.input_shape, self.unit_range = shape_of(self.images), in_unit_range(self.images)
        self.rows = torch.arange(len(self.images))

    def read(self, rows: Tensor) -> Tensor:
        return self.images[rows]


def arrays_of(source: object, images: Any, labels: Any, input_shape: Shape | None = None) -> Arrays:
    """``Arrays``, with the file that they came from named in any error."""
    try:
        return Arrays(images, labels, input_shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{source}: {error}") from None
