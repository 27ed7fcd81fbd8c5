"""Reads images to predict on, and gives each a name that says where it came from."""

import os
import warnings
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any, Final

import numpy as np
from PIL import Image
from torch import Tensor

from ..checks import as_images, naming
from . import images
from .formats import arrays, directories, idx, parquet, pixel_csv, tables
from .image_survey import ImageSurvey
from .splits.base import Shape
from .table_options import Reading

FILES_AT_ONCE: Final = 256


def read_unlabelled(path: Path, reading: Reading) -> Iterator[tuple[list[str], Tensor]]:
    """Yields names and batches from an image, a folder or a file, whose rows count from 1."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    if (array := _array(path, reading)) is not None:
        with naming(path):
            batch = as_images(array, reading.shape, reading.pixels)
        yield [f"{path}:{number + 1}" for number in range(len(batch))], batch
        return
    files: Sequence[images.Source] = directories.image_files(path) if path.is_dir() else [str(path)]
    if path.is_dir() and (note := directories.unread(path, set(files).__contains__)):
        warnings.warn(note, stacklevel=2)
    if path.is_file() and path.suffix.lower() == ".parquet":
        files = parquet.read_images(path)
    if not files:
        raise ValueError(f"there are no images in {path}")
    for start, batch in zip(count(0, FILES_AT_ONCE), _decode(files, reading.shape), strict=False):
        yield list(map(str, files[start : start + FILES_AT_ONCE])), batch


def are_pictures(value: Any) -> bool:
    """Tells whether a value is a path or a Pillow image, or a sequence of them."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.dtype.kind in "UO" and are_pictures(value.tolist())
    items = value if isinstance(value, list | tuple) else [value]
    return bool(items) and all(isinstance(each, str | os.PathLike | Image.Image) for each in items)


def read_pictures(value: Any, reading: Reading) -> Iterator[Tensor]:
    """Yields batches of what ``are_pictures``, in its order."""
    files: list[images.Source] = []
    for item in value if isinstance(value, list | tuple | np.ndarray) else [value]:
        path = None if isinstance(item, Image.Image) else Path(item).expanduser()
        if path is None or (directories.is_image(path) and path.is_file()):
            files.append(item if path is None else str(path))
        else:
            yield from _decode(files, reading.shape)
            files.clear()
            yield from (batch for _, batch in read_unlabelled(path, reading))
    yield from _decode(files, reading.shape)


def _decode(files: Sequence[images.Source], shape: Shape) -> Iterator[Tensor]:
    ImageSurvey(files, colour=True).check(shape)  # which spares it the search for colour
    for start in range(0, len(files), FILES_AT_ONCE):
        yield images.decode_all(files[start : start + FILES_AT_ONCE], shape)


def _array(path: Path, reading: Reading) -> Any:
    if arrays.is_array_file(path):
        return arrays.read_images(path, reading)
    if path.is_file() and tables.is_table(path):
        return pixel_csv.read_csv(path, reading).images
    return idx.read_idx(path) if idx.is_images_file(path) else None
