"""A Dataset, or a DataLoader, which keeps its own batches and order."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..checks import as_images, as_tensor, check_pixels
from . import labels as naming
from .labels import Label
from .splits import Batches, Pass, Shape, Split, in_unit_range, shape_of


class Stream(Split):
    """It is read through once at the start, to check it and to find its labels and its length."""

    def __init__(self, source: Dataset[Any] | DataLoader[Any], input_shape: Shape | None) -> None:
        self.source, self.fixed_shape = source, input_shape
        self.generator = source.generator if isinstance(source, DataLoader) else None
        self.count = self.loader_batches = 0
        seen: set[Label] = set()
        for images, names, _ in self._read(Pass(256)):
            check_pixels(images, first=self.count)
            self.input_shape = self.fixed_shape = shape_of(images)
            self.unit_range &= in_unit_range(images)
            self.count += len(images)
            self.loader_batches += 1
            seen.update(names)
        if not self.count:
            raise ValueError(f"there are no images in the {type(source).__name__}")
        if len({type(name) for name in seen}) > 1:
            raise TypeError("labels must be all integers or all strings")
        self.names, self.labels = sorted(seen), torch.arange(len(seen))

    def size(self) -> int:
        return self.count

    def steps(self, batch_size: int) -> int:
        is_loader = isinstance(self.source, DataLoader)
        return self.loader_batches if is_loader else -(-self.count // batch_size)

    def fingerprint(self) -> str:
        return f"{self.count} images"

    def batches(self, plan: Pass) -> Batches:
        # Skipped batches are read all the same, so that random transforms draw as they did.
        for images, names, codes in islice(self._read(plan), plan.skip, None):
            yield images, torch.tensor(naming.find(names, self.names, "labels"))[codes]

    def _read(self, plan: Pass) -> Iterator[tuple[Tensor, list[Label], Tensor]]:
        loader: Iterable[Any] = self.source if isinstance(self.source, DataLoader) else ()
        if isinstance(self.source, IterableDataset):
            loader = DataLoader(self.source, plan.batch_size, collate_fn=_stack)
        elif isinstance(self.source, Dataset):
            sampler = [batch.tolist() for batch in plan.order(len(self.source))]  # type: ignore[arg-type]
            loader = DataLoader(self.source, batch_sampler=sampler, collate_fn=_stack)
        for batch in loader:
            images, labels = _pair(batch)
            images = as_images(images, self.fixed_shape)
            yield images, *naming.encode(labels, len(images))


def _pair(item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping) and {"image", "label"} <= item.keys():
        return item["image"], item["label"]
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(
            f"each item of the data must be a pair (image, label), found {type(item).__name__}"
        )
    return item[0], item[1]


def _stack(items: list[Any]) -> tuple[Tensor, list[Any]]:
    pairs = [_pair(item) for item in items]
    images = [as_tensor("an image", image) for image, _ in pairs]
    kinds = {f"{tuple(image.shape)} {image.dtype}" for image in images}
    if len(kinds) > 1:
        raise ValueError(f"images must share a size and a type, found {', '.join(sorted(kinds))}")
    labels = [label.tolist() if isinstance(label, Tensor) else label for _, label in pairs]
    return torch.stack(images), labels
