"""Labels are strings or any integers. Within the package they are indices into a list of names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

from ..checks import as_labels, check_integer, check_label_range, some_of

Label = int | str

# Imagenette's folders are named for WordNet's synsets.
ALIASES: Final = {
    "n01440764": "tench",
    "n02102040": "English springer",
    "n02979186": "cassette player",
    "n03000684": "chain saw",
    "n03028079": "church",
    "n03394916": "French horn",
    "n03417042": "garbage truck",
    "n03425413": "gas pump",
    "n03445777": "golf ball",
    "n03888257": "parachute",
}


def normalise(name: str) -> str:
    """Composes accents, which macOS writes as two characters where other systems write one."""
    return unicodedata.normalize("NFC", name)


def spelling(name: Label, loosely: bool = True) -> str:
    """Returns what the spellings of one class share: ``3.000`` and ``3`` or, taken ``loosely``,
    ``Cat.`` and ``cat``. A lone letter keeps its case, since letters are often the classes."""
    text = " ".join(normalise(str(name)).replace("\0", "").split())
    if (number := whole_number(text)) is not None:
        return str(number)
    text = ALIASES.get(text, text)
    return text.casefold().removesuffix(".") if loosely and len(text) > 1 else text


def whole_number(text: str) -> int | None:
    """Reads an integer that may be written as 3.0, 3,00 or 3.00E+00. It does not take 3,000."""
    if match := re.fullmatch(r"([-+]?\d{1,18})(\.0*|,0{1,2}|,0{4,})?", text):
        return int(match[1])
    if re.fullmatch(r"[-+]?\d([.,]\d+)?e\+?0?\d", text, re.I) and re.search("[.,+]", text):
        value = float(text.replace(",", "."))
        return int(value) if value.is_integer() else None
    return None


def encode(value: Any, count: int) -> tuple[list[Label], Tensor]:
    """Returns the distinct labels in order, and the index of each of the ``count`` labels among
    them."""
    if not isinstance(value, Tensor):
        value = np.asarray(value)
        if value.dtype.kind == "O":  # as pandas holds them
            kinds = {type(item) for item in value.flat}
            if not all(issubclass(kind, str | bytes | int | np.integer | float) for kind in kinds):
                found = ", ".join(sorted(kind.__name__ for kind in kinds))
                raise TypeError(f"labels must be integers or strings, found {found}")
            if any(item != item for item in value.flat):
                raise TypeError("labels must be integers or strings, found a NaN")
            value = np.array(value.tolist())
        if value.dtype.kind in "SUT":
            texts = [normalise(t.decode() if isinstance(t, bytes) else str(t)) for t in value.flat]
            names, indices = np.unique(texts, return_inverse=True)
            return names.tolist(), as_labels(indices.reshape(value.shape), count)
    numbers, codes = torch.unique(as_labels(value, count).cpu(), return_inverse=True)
    return numbers.tolist(), codes


def choose_classes(names: Sequence[Label], num_classes: int | None) -> list[Label]:
    """Returns the classes of a new network, for training data with these distinct labels."""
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


def match(names: Sequence[Label], classes: Sequence[Label]) -> list[int]:
    """Returns each name's index in ``classes``, or -1. Integers index classes that have words for
    names."""
    exact = {str(name): index for index, name in enumerate(classes)}
    alike = {spelling(name): index for index, name in enumerate(classes)}
    if not any(whole_number(name) is not None for name in alike):
        alike |= {str(index): index for index in range(len(classes))}
    return [exact.get(str(name), alike.get(spelling(name), -1)) for name in names]


def find(names: Sequence[Label], classes: Sequence[Label], what: str) -> list[int]:
    """Returns each name's index in ``classes``, and raises if one is missing."""
    places = match(names, classes)
    if -1 in places:
        found = f"found {names[places.index(-1)]!r}, expected one of {some_of(classes)}"
        raise ValueError(f"{what} are out of range: {found}")
    return places
