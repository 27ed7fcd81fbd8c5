"""Finds the image and the label in a Dataset's items, and the names of its classes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, Subset

from ..images import EncodedImage
from ..labels import normalise
from ..table_options import IMAGE_NAMES, LABEL_NAMES, TableOptions, warn_of_columns


def has_items(data: Any) -> bool:
    """Tells whether data has a length and items, as a Dataset has, and is not an array."""
    is_array = isinstance(data, Tensor | np.ndarray | bytes | Mapping) or hasattr(data, "iloc")
    return hasattr(data, "__len__") and hasattr(data, "__getitem__") and not is_array


def is_item(value: Any) -> bool:
    """Tells whether a value is one sample. Two of those are not (images, labels)."""
    if isinstance(value, tuple | list) and len(value) == 2:
        image, label = value
        return (isinstance(image, Image.Image) or np.ndim(image) > 1) and np.ndim(label) == 0
    return isinstance(value, Mapping)


def label_key(keys: Sequence[Any], reading: TableOptions) -> Any:
    wanted = LABEL_NAMES if reading.label_column is None else [reading.label_column]
    return next((key for key in wanted if key in keys), None)


def pair(item: Any, reading: TableOptions) -> tuple[Any, Any]:
    """Returns the image and the label of a sample, or the same of a batch."""
    if isinstance(item, Mapping):
        # A transform usually adds `pixel_values` beside the image that it began with.
        image = next((key for key in ("pixel_values", *IMAGE_NAMES) if key in item), None)
        if image is None or (label := label_key(list(item), reading)) is None:
            raise TypeError(
                f"a sample has the keys {list(item)}: expected one of {', '.join(IMAGE_NAMES)}, "
                f"and one of {', '.join(LABEL_NAMES)} or the one that label_column names"
            )
        warn_of_columns("the samples", [k for k in item if k not in (label, *IMAGE_NAMES)])
        item = item[image], item[label]
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(f"each item must be a pair (image, label), found {type(item).__name__}")
    picture = item[0]
    if isinstance(picture, Mapping) and "bytes" in picture:  # as `datasets` leaves one undecoded
        path, content = picture["path"], picture["bytes"]
        picture = EncodedImage(str(path), content) if content else path
    return picture, item[1]


def class_names(source: Any, reading: TableOptions) -> list[str] | None:
    """Returns the names that a source gives its numbered classes: torchvision's ``classes``, or
    those of a ``ClassLabel``."""
    if isinstance(source, DataLoader | Subset):
        return class_names(source.dataset, reading)
    if isinstance(source, ConcatDataset):
        first, *rest = (class_names(each, reading) for each in source.datasets)
        if any(first and names and names != first for names in rest):
            raise ValueError("the parts of the ConcatDataset number their classes differently")
        return first
    if isinstance(features := getattr(source, "features", None), Mapping):
        names = getattr(features.get(label_key(list(features), reading)), "names", None)
    elif getattr(source, "target_transform", None) is None:  # which may renumber them
        names = getattr(source, "classes", None)
    else:
        return None
    if not isinstance(names, Sequence | np.ndarray) or isinstance(names, str):
        return None
    numbers = getattr(source, "class_to_idx", None)
    if isinstance(numbers, Mapping) and any(numbers.get(n, i) != i for i, n in enumerate(names)):
        names = sorted(numbers, key=numbers.__getitem__)
        if sorted(numbers.values()) != list(range(len(names))):
            return None
    texts = [each[0] if isinstance(each, tuple) else each for each in names]  # ImageNet's synonyms
    if not all(isinstance(text, str) for text in texts):
        return None
    counts = Counter(texts)
    return [normalise(t if counts[t] == 1 else f"{t} ({i})") for i, t in enumerate(texts)]
