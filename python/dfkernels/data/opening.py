"""Turns whatever a user calls data into splits. Every source meets here."""

import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Final

from torch.utils.data import DataLoader, Dataset

from ..checks import check_choice
from .formats import arrays, directories, folders, idx, label_table, parquet, pixel_csv, tables
from .formats.split_names import by_split, split_kind
from .inspection import problems
from .published import catalogue, recognition
from .splits import dataset_items
from .splits.base import Shape, Size, Split, Splits
from .splits.streams import StreamSplit
from .table_options import Reading

SPLITS: Final = "train", "val", "test"


def open_data(
    data: Any,
    root: str | os.PathLike[str] | None = None,
    input_shape: Shape | None = None,
    size: Size | None = None,
    **reading: Any,
) -> Splits:
    """Returns the main split, and the held-out split if the data comes with one.

    Image files are resized to ``input_shape``, or else ``size``. Other data must have it already.
    """
    size, how = input_shape[1:] if input_shape else size, Reading(**reading)
    splits: Splits
    if name := catalogue.canonical(data):
        folder = None if root is None else Path(root).expanduser()
        splits = catalogue.open_named(name, folder, input_shape, size)
        splits = splits if name == "imagenette" else _with_test(splits, how)  # its val is its test
    elif isinstance(data, str | os.PathLike):
        splits = _open_path(Path(data).expanduser(), input_shape, size, how)
        for split in filter(None, splits):
            recognition.name_classes(split)
    elif isinstance(data, Mapping):
        splits = _open_mapping(data, input_shape, size, how)
    else:
        splits = _open_object(data, input_shape, size, how), None
    if how.split_column is not None and how.split is None and splits[1] is None:
        raise ValueError(f"split_column={how.split_column!r} holds out no row of any table")
    if not how.are_images and splits[0].input_shape[1] > 1:
        raise ValueError("signal=True and features=True need arrays or a table, and not images")
    found = splits[0].input_shape
    expected = input_shape or (found[0], *(size or found[1:]))
    for split in filter(None, splits):
        if split.input_shape != expected:
            raise ValueError(
                f"the images are {split.input_shape} (channels, height, width), but {expected} is "
                "needed. Only image files are resized"
            )
        problems.resolve_labels_and_scale(split, how.spellings)
    return splits


def open_split(
    data: Any,
    split: str | None,
    root: str | os.PathLike[str] | None,
    input_shape: Shape,
    **reading: Any,
) -> Split:
    """Returns the split of this name. Without a name, it is the held-out one if there is one."""
    if split is not None:
        check_choice("split", split, SPLITS)
    main, held_out = open_data(data, root, input_shape, split=split, **reading)
    if split in ("val", "test") and held_out is None:
        raise ValueError(
            f"the data has no {split} split with labels: name another, or leave split out"
        )
    return main if split == "train" else held_out or main


def _with_test(splits: Splits, how: Reading) -> Splits:
    """Takes the splits of a source whose held-out one is for testing."""
    return splits[0], None if how.split == "val" else splits[1]


def _open_object(data: Any, shape: Shape | None, size: Size | None, how: Reading) -> Split:
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    if is_pair and not all(map(dataset_items.is_item, data)):
        return arrays.as_split(data[0], data[1], shape, size, how)
    if isinstance(data, Dataset | DataLoader) or dataset_items.has_items(data):
        return StreamSplit(data, shape, size, how)
    raise TypeError(
        "data must be a name, a path, a pair (images, labels), a Dataset or a DataLoader, "
        f"found {type(data).__name__}"
    )


def _open_mapping(
    data: Mapping[Any, Any], shape: Shape | None, size: Size | None, how: Reading
) -> Splits:
    """Opens splits by their names, as in a DatasetDict."""
    training, others = by_split(((str(name), name) for name in data), how.split)
    if len(training) != 1:
        raise ValueError(f"expected one split to be called train, found {list(data)}: give one")
    main = _open_object(data[training[0]], shape, size, how)
    for name, *_ in others:
        held_out = _open_object(data[name], main.input_shape, None, how)
        if not (isinstance(held_out, StreamSplit) and held_out.unlabelled):
            return main, held_out
        warnings.warn(f"not measuring on the split {name!r}: it has no labels", stacklevel=2)
    return main, None


def _open_path(path: Path, shape: Shape | None, size: Size | None, how: Reading) -> Splits:
    if not path.exists():
        raise FileNotFoundError(
            f"{str(path)!r} is neither a path that exists nor one of the names "
            f"{', '.join(catalogue.NAMES)}"
        )
    if copy := catalogue.open_copy(path):
        return _with_test(copy, how)
    if path.is_dir():
        try:
            splits = _open_folder(path, shape, size, how)
        except ValueError as error:
            note = directories.unread(
                path, lambda f: f in how.used or directories.is_image(Path(f))
            )
            raise ValueError(f"{error}{note and '; '}{note}") from None
        if note := directories.unread(path, partial(_is_accounted_for, path, how)):
            splits[0].unread = f"{note}. To take a table's labels, give its path or label_column"
            warnings.warn(splits[0].unread, stacklevel=3)
        return splits
    if arrays.is_array_file(path):
        return arrays.read_splits(path, shape, size, how)
    if path.suffix.lower() == ".parquet":
        return parquet.read_splits(path.parent, [path], shape, size, how)
    if tables.is_table(path):
        if how.are_images and (listed := label_table.read_table(path, how)):
            return folders.as_splits(listed, shape, size, how)
        return pixel_csv.read_splits(path, shape, size, how)
    if idx.is_images_file(path):
        return idx.read_split(path), None
    raise ValueError(
        f"{path} is not data that dfkernels reads: expected a folder of class folders, a .npz, "
        ".npy, .h5, .csv or .parquet file, or an IDX file named like "
        "train-images-idx3-ubyte[.gz]. Unpack an archive first"
    )


def _open_folder(path: Path, shape: Shape | None, size: Size | None, how: Reading) -> Splits:
    training, test = idx.find_splits(path)
    if training:
        how.used.update(map(str, path.rglob("*ubyte*")))
        return _with_test((idx.read_split(training), idx.read_split(test) if test else None), how)
    if arrays.holds_npy_files(path) and not directories.subfolders(path):
        how.used.update(map(str, path.glob("*.npy")))  # their reader names those that it leaves
        return arrays.read_splits(path, shape, size, how)
    if files := parquet.find_files(path):
        return parquet.read_splits(path, files, shape, size, how)
    return folders.read_splits(path, shape, size, how)


def _is_accounted_for(folder: Path, how: Reading, file: str) -> bool:
    """Tells whether a file was used, or has the images of a held-out split that was not chosen."""
    if file in how.used or how.split is not None:
        return True
    has_images = directories.is_image(path := Path(file)) or path.suffix == ".parquet"
    return has_images and bool(split_kind(str(path.relative_to(folder))))
