"""Turns whatever a user calls data into splits."""

import os
from pathlib import Path
from typing import Any, Final

from torch.utils.data import DataLoader, Dataset

from . import folders, idx, named, npz, pixel_csv
from .splits import Arrays, Shape, Split, arrays_of
from .streams import Stream

CSV_SUFFIXES: Final = ".csv", ".tsv", ".txt"


def open_data(
    data: Any,
    root: str | os.PathLike[str] | None = None,
    input_shape: Shape | None = None,
    size: tuple[int, int] | None = None,
) -> tuple[Split, Split | None]:
    """The main split, and the held-out split if the data comes with one.

    Image files are resized to ``input_shape``, or else ``size``. Other data must have it already.
    """
    size = input_shape[1:] if input_shape else size
    splits: tuple[Split, Split | None]
    if name := named.canonical(data):
        folder = None if root is None else Path(root).expanduser()
        splits = named.open_named(name, folder, input_shape, size)
    elif isinstance(data, str | os.PathLike):
        splits = _open_path(Path(data).expanduser(), input_shape, size)
    elif isinstance(data, Dataset | DataLoader):
        splits = Stream(data, input_shape), None
    elif isinstance(data, tuple | list) and len(data) == 2:
        splits = Arrays(data[0], data[1], input_shape), None
    else:
        raise TypeError(
            "data must be a name, a path, a pair (images, labels), a Dataset or a DataLoader, "
            f"found {type(data).__name__}"
        )
    found = splits[0].input_shape
    expected = input_shape or (found[0], *(size or found[1:]))
    for split in filter(None, splits):
        if split.input_shape != expected:
            raise ValueError(
                f"the images are {split.input_shape} (channels, height, width), but {expected} is "
                "needed. Only image files are resized"
            )
    return splits


def _open_path(
    path: Path, shape: Shape | None, size: tuple[int, int] | None
) -> tuple[Split, Split | None]:
    if not path.exists():
        raise FileNotFoundError(
            f"{str(path)!r} is neither a path that exists nor one of the names "
            f"{', '.join(named.NAMES)}"
        )
    if path.is_dir():
        training, test = idx.find_splits(path)
        if training:
            return idx.read_split(training), idx.read_split(test) if test else None
        training, test = folders.find_splits(path)
        main = folders.Folder(training, shape, size)
        return main, folders.Folder(test, main.input_shape) if test else None
    if path.suffix.lower() == ".npz":
        return npz.read_splits(path, shape)
    if path.suffix.lower() in CSV_SUFFIXES:
        images, labels = pixel_csv.read_csv(path, size)
        if labels is None:
            raise ValueError(f"{path} has pixels but no column of labels")
        return arrays_of(path, images, labels), None
    if idx.is_images_file(path):
        return idx.read_split(path), None
    raise ValueError(
        f"{path} is not data that dfkernels reads: expected a folder of class folders, a .npz or "
        ".csv file, or an IDX file named like train-images-idx3-ubyte[.gz]. Unpack an archive first"
    )
