"""Labels are strings or any integers. Within the package they are indices into a list of names."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_labels, check_integer, check_label_range

Label = int | str


def normalise(name: str) -> str:
    """macOS writes an accent as two characters, where other systems write one."""
    return unicodedata.normalize("NFC", name)


def encode(value: Any, count: int) -> tuple[list[Label], Tensor]:
    """The distinct labels in order, and the index of each of the ``count`` labels among them."""
    if not isinstance(value, Tensor):
        value = np.asarray(value)
        if value.dtype.kind == "O":  # as pandas holds them
            kinds = {type(item) for item in value.flat}
            if not all(issubclass(kind, str | bytes | int | np.integer) for kind in kinds):
                found = ", ".join(sorted(kind.__name__ for kind in kinds))
                raise TypeError(f"labels must be integers or strings, found {found}")
            value = np.array(value.tolist())
        if value.dtype.kind in "SUT":
            texts = [normalise(t.decode() if isinstance(t, bytes) else str(t)) for t in value.flat]
            names, indices = np.unique(texts, return_inverse=True)
            return names.tolist(), as_labels(indices.reshape(value.shape), count)
    numbers, codes = torch.unique(as_labels(value, count).cpu(), return_inverse=True)
    return numbers.tolist(), codes


def choose_classes(names: Sequence[Label], num_classes: int | None) -> list[Label]:
    """The classes of a new network, for training data with these distinct labels."""
    numbers = [name for name in names if isinstance(name, int)]
    if num_classes is not None:
        check_integer("num_classes", num_classes, 2)
        if numbers:
            check_label_range(torch.tensor(numbers), num_classes)
            return list(range(num_classes))
        if num_classes != len(names):
            raise ValueError(f"num_classes is {num_classes}, but the data names {len(names)}")
    if numbers and numbers[0] == 0 and numbers[-1] < 2 * len(numbers):  # indices, a few missing
        return list(range(numbers[-1] + 1))
    return list(names)


def find(names: Sequence[Label], classes: Sequence[Label], what: str) -> list[int]:
    """Each name's index in ``classes``. Integers index classes that have words for names."""
    places = {str(name): index for index, name in enumerate(classes)}
    if not any(name.lstrip("-").isdecimal() for name in places):
        places |= {str(index): index for index in range(len(classes))}
    for name in names:
        if str(name) not in places:
            known = ", ".join(map(repr, classes[:10])) + ", ..." * (len(classes) > 10)
            raise ValueError(f"{what} are out of range: found {name!r}, expected one of {known}")
    return [places[str(name)] for name in names]
