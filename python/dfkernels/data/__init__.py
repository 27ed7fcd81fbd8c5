"""Turns whatever a user calls data into splits."""

import os
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader, Dataset

from . import idx, named
from .splits import Arrays, Shape, Split, Stream


def open_data(
    data: Any, root: str | os.PathLike[str] | None = None, input_shape: Shape | None = None
) -> tuple[Split, Split | None]:
    """The main split, and the test split if the data comes with one."""
    if isinstance(data, str) and data in named.NAMES:
        return _open_path(named.find(data, None if root is None else Path(root).expanduser()))
    if isinstance(data, str | os.PathLike):
        return _open_path(Path(data).expanduser())
    if isinstance(data, Dataset | DataLoader):
        return Stream(data, input_shape), None
    if isinstance(data, tuple | list) and len(data) == 2:
        return Arrays(data[0], data[1], input_shape), None
    raise TypeError(
        "data must be a name, a path, a pair (images, labels), a Dataset or a DataLoader, "
        f"found {type(data).__name__}"
    )


def _open_path(path: Path) -> tuple[Split, Split | None]:
    if not path.exists():
        raise FileNotFoundError(
            f"{str(path)!r} is neither a path that exists nor one of the names "
            f"{', '.join(named.NAMES)}"
        )
    if idx.is_images_file(path):
        return idx.read_split(path), None
    train, test = idx.find_splits(path) if path.is_dir() else (None, None)
    if train is None:
        raise ValueError(
            f"{path} is not data that dfkernels reads: expected an IDX file named like "
            "train-images-idx3-ubyte[.gz], or a folder that holds one"
        )
    return idx.read_split(train), None if test is None else idx.read_split(test)
