"""Recognises a published data set by its contents, so that its classes get the same names."""

import warnings
from typing import Final

import torch

from ..labels import ALIASES
from ..splits.base import ArraySplit, Split

_CLOTHES: Final = (
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
)
# A split is recognised by its number of images and the sum of their pixels, which do not depend on
# the order.
_SPLITS: Final = {
    (60_000, 1_567_298_545): "mnist",
    (10_000, 264_923_200): "mnist",
    (60_000, 3_431_114_169): "fashion-mnist",
    (10_000, 573_469_082): "fashion-mnist",
    (6_000, 344_160_204): "fashion-mnist",  # the sample
    (1_000, 56_973_981): "fashion-mnist",
}


def _recognise(split: Split) -> str | None:
    if not isinstance(split, ArraySplit) or split.input_shape != (1, 28, 28) or not split.integers:
        return None
    if split.size() not in {count for count, _ in _SPLITS}:
        return None
    total = sum(int(split.read(some).sum(dtype=torch.int64)) for some in split.rows.split(1000))
    return _SPLITS.get((split.size(), total))


def name_classes(split: Split, name: str | None = None) -> None:
    """Names a published data set's classes. Without a ``name``, it goes by the contents."""
    numbered = list(split.names) == list(range(len(split.names)))
    if numbered and (name or _recognise(split)) == "fashion-mnist":
        split.name_numbers(_CLOTHES)
    elif all(each in ALIASES for each in split.names):
        split.names = [ALIASES[str(each)] for each in split.names]


def check_copy(split: Split, name: str, place: object) -> bool:
    """Tells whether a local copy is the data set that it is named for, and refuses another one."""
    if name == "imagenette":
        found = name if all(each in ALIASES for each in split.names) else "other classes"
    elif name in _SPLITS.values():
        found = _recognise(split) or ("other images" if split.size() in (60_000, 10_000) else "")
    else:  # its files say what they are
        return True
    if found and found != name:
        raise ValueError(
            f"{place} does not hold {name}, but {found}. Move it or give another root; or give "
            "its path, to train on it all the same"
        )
    if not found:
        count = split.size()
        warnings.warn(f"{place} is not the published {name}: it has {count:,} images", stacklevel=2)
    return bool(found)
