"""A split is labelled images that can be read in batches, again and again."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..checks import as_images, as_labels, as_tensor, check_pixels

Batch = tuple[Tensor, Tensor]
Shape = tuple[int, int, int]


class Split(Protocol):
    input_shape: Shape
    labels: Tensor  # each label that occurs, at least once

    def steps(self, batch_size: int) -> int:
        """How many batches a pass has."""

    def batches(self, batch_size: int, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        """Images (B, C, H, W) and their labels (B,)."""


def order(count: int, batch_size: int, shuffle: torch.Generator | None) -> Sequence[Tensor]:
    indices = torch.arange(count) if shuffle is None else torch.randperm(count, generator=shuffle)
    return indices.split(batch_size)


def shape_of(images: Tensor) -> Shape:
    return images.shape[1], images.shape[2], images.shape[3]


class Arrays:
    def __init__(self, images: Any, labels: Any, input_shape: Shape | None = None) -> None:
        self.images = as_images(images, input_shape)
        self.labels = as_labels(labels, len(self.images))
        check_pixels(self.images)
        self.input_shape = shape_of(self.images)

    def steps(self, batch_size: int) -> int:
        return -(-len(self.images) // batch_size)

    def batches(self, batch_size: int, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        for indices in order(len(self.images), batch_size, shuffle):
            yield self.images[indices], self.labels[indices]


class Stream:
    """A Dataset, or a DataLoader, which keeps its own batches and order.

    It is read through once at the start, to check it and to find its labels and its length.
    """

    def __init__(self, source: Dataset[Any] | DataLoader[Any], input_shape: Shape | None) -> None:
        self.source, self.fixed_shape = source, input_shape
        self.count = self.loader_batches = 0
        seen: set[int] = set()
        for images, labels in self.batches(256):
            check_pixels(images, first=self.count)
            self.input_shape = self.fixed_shape = shape_of(images)
            self.count += len(images)
            self.loader_batches += 1
            seen.update(labels.tolist())
        if not self.count:
            raise ValueError(f"there are no images in the {type(source).__name__}")
        self.labels = torch.tensor(sorted(seen))

    def steps(self, batch_size: int) -> int:
        is_loader = isinstance(self.source, DataLoader)
        return self.loader_batches if is_loader else -(-self.count // batch_size)

    def batches(self, batch_size: int, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        loader: Iterable[Any] = self.source if isinstance(self.source, DataLoader) else ()
        if isinstance(self.source, IterableDataset):
            loader = DataLoader(self.source, batch_size, collate_fn=_stack)
        elif isinstance(self.source, Dataset):
            indices = order(len(self.source), batch_size, shuffle)  # type: ignore[arg-type]
            sampler = [batch.tolist() for batch in indices if len(batch)]
            loader = DataLoader(self.source, batch_sampler=sampler, collate_fn=_stack)
        for batch in loader:
            images, labels = _pair(batch)
            images = as_images(images, self.fixed_shape)
            yield images, as_labels(labels, len(images))


def _pair(item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping) and {"image", "label"} <= item.keys():
        return item["image"], item["label"]
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(
            f"each item of the data must be a pair (image, label), found {type(item).__name__}"
        )
    return item[0], item[1]


def _stack(items: list[Any]) -> Batch:
    pairs = [_pair(item) for item in items]
    images = [as_tensor("an image", image) for image, _ in pairs]
    kinds = {f"{tuple(image.shape)} {image.dtype}" for image in images}
    if len(kinds) > 1:
        raise ValueError(f"images must share a size and a type, found {', '.join(sorted(kinds))}")
    return torch.stack(images), torch.stack([as_tensor("a label", label) for _, label in pairs])
