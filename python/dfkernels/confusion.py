"""Builds a confusion matrix, in memory that does not grow with the square of the classes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

MOST_LISTED: Final = 2048  # classes, up to which each row is a plain list


@dataclass(eq=False)
class SparseRow(Sequence[int]):
    """Reads as a list of counts, and keeps only those that are not zero."""

    counts: dict[int, int]
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self.size)[index]
        return self.counts.get(chosen, 0) if isinstance(chosen, int) else [self[i] for i in chosen]

    def __iter__(self) -> Any:
        return iter(np.asarray(self).tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        row = np.zeros(self.size, dtype or np.int64)
        row[list(self.counts)] = list(self.counts.values())
        return row


def matrix_of(labels: Sequence[int], predictions: Sequence[int], classes: int) -> list[Any]:
    rows = [SparseRow({}, classes) for _ in range(classes)]
    for (label, prediction), count in Counter(zip(labels, predictions, strict=True)).items():
        rows[label].counts[prediction] = count
    return rows if classes > MOST_LISTED else [list(row) for row in rows]


def counts_in(row: Sequence[int]) -> dict[int, int]:
    """Returns a row's counts that are not zero, by the predicted class."""
    return row.counts if isinstance(row, SparseRow) else {k: n for k, n in enumerate(row) if n}
