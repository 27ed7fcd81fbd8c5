"""Draws batches on the GPU that holds the data, so that a step's graph needs nothing from the host.

The host uploads an epoch's order, crops and flips at once. They are the draws that any other device
gets, so a run may resume elsewhere.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...data.augment import Padding, cut, rotated
from ...data.splits.base import ArraySplit
from ...device_copy import upload
from ...engines.protocol import Drawn
from ..settings import Settings


class Feed:
    def __init__(self, split: ArraySplit, settings: Settings, padding: Padding) -> None:
        self.padding = padding
        self.split, self.settings, device = split, settings, split.images.device
        # Each image that is still to come has its row, its label and its three draws here.
        self.table = torch.zeros(5, split.size(), dtype=torch.int64, device=device)
        largest = min(split.size(), settings.batch_size + split.least_batch)
        self.next = self.table.new_zeros(largest)  # the places of the next batch in the table

    def epoch(
        self, order: Sequence[Tensor], cuts: Sequence[Tensor]
    ) -> Iterator[tuple[Drawn, Tensor]]:
        """Yields each batch, which must be drawn once and in turn, and its labels."""
        if not order:
            return
        indices = torch.cat(tuple(order))
        rows, labels = self.split.rows[indices], self.split.labels[indices]
        table = torch.vstack([rows, labels, torch.hstack(tuple(cuts))])
        self.table[:, : len(indices)] = table = upload(table, self.table.device)
        torch.arange(len(self.next), out=self.next)
        for labels in table[1].split([len(each) for each in order]):
            yield Drawn(self._take, len(labels)), labels

    def _take(self, count: int) -> tuple[Tensor, Tensor]:
        drawn, settings = self.table[:, self.next[:count]], self.settings
        self.next.add_(count)
        images = self.split.images[drawn[0]]
        images = images * 255 if self.split.binary else images
        if settings.crop or settings.flip:
            images = cut(images, drawn[2:], settings.crop, self.padding)
        return rotated(images, drawn[4], settings.rotate, self.padding), drawn[1]
