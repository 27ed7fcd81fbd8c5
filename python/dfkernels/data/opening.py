"""Turns whatever a user calls data into splits. Every source meets here."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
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
from .splits.base import Shape, Split, Splits
from .splits.streams import StreamSplit
from .table_options import Reading

SPLITS: Final = "train", "val", "test"


def open_data(
    data: Any,
    root: str | os.PathLike[str] | None = None,
    input_shape: Shape | None = None,
    size: Any = None,
    **reading: Any,
) -> tuple[Split, Split | None]:
    """Returns the main split, and the held-out split if the data comes with one.

    Image files are resized to ``input_shape``, or else ``size``. Other data must have it already.
    """
    how = Reading(shape=input_shape, size=size, **reading)
    splits: Splits
    if name := catalogue.canonical(data):
        splits = catalogue.open_named(name, None if root is None else Path(root).expanduser(), how)
        splits = splits[: 1 + (how.split != "val" or name == "imagenette")]  # its val is its test
    elif isinstance(data, str | os.PathLike):
        for split in (splits := _open_path(Path(data).expanduser(), how)):
            recognition.name_classes(split)
    elif isinstance(data, Mapping):
        splits = _open_mapping(data, how)
    else:
        splits = [_open_object(data, how)]
    if how.split_column is not None and how.split is None and len(splits) == 1:
        raise ValueError(f"split_column={how.split_column!r} holds out no row of any table")
    if not how.are_images and splits[0].input_shape[1] > 1:
        raise ValueError("signal=True and features=True need arrays or a table, and not images")
    found = splits[0].input_shape
    expected = input_shape or (found[0], *(how.size or found[1:]))
    for split in splits:
        if split.input_shape != expected:
            raise ValueError(
                f"the images are {split.input_shape} (channels, height, width), but {expected} is "
                "needed. Only image files are resized"
            )
        problems.resolve_labels_and_scale(split, how.spellings)
        split.columns = how.columns or split.columns
    return splits[0], splits[1] if len(splits) > 1 else None


def open_split(
    data: Any, split: str | None, root: Any, input_shape: Shape, **reading: Any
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


def _open_object(data: Any, how: Reading) -> Split:
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    if is_pair and not all(map(dataset_items.is_item, data)):
        return arrays.as_split(data[0], data[1], how)
    if isinstance(data, Dataset | DataLoader) or dataset_items.has_items(data):
        return StreamSplit(data, how)
    raise TypeError(
        "data must be a name, a path, a pair (images, labels), a Dataset or a DataLoader, "
        f"found {type(data).__name__}"
    )


def _open_mapping(data: Mapping[Any, Any], how: Reading) -> Splits:
    """Opens splits by their names, as in a DatasetDict."""
    training, others = by_split(((str(name), name) for name in data), how.split)
    if len(training) != 1:
        raise ValueError(f"expected one split to be called train, found {list(data)}: give one")
    main = _open_object(data[training[0]], how)
    for name, *_ in others:
        held_out = _open_object(data[name], replace(how, shape=main.input_shape))
        if not (isinstance(held_out, StreamSplit) and held_out.unlabelled):
            return main, held_out
        warnings.warn(f"not measuring on the split {name!r}: it has no labels", stacklevel=2)
    return [main]


def _open_path(path: Path, how: Reading) -> Splits:
    if not path.exists():
        raise FileNotFoundError(
            f"{str(path)!r} is neither a path that exists nor one of the names "
            f"{', '.join(catalogue.NAMES)}"
        )
    if copy := catalogue.open_copy(path):
        return copy[: 1 + (how.split != "val")]  # it holds out a test split
    if path.is_dir():
        try:
            splits = _open_folder(path, how)
        except ValueError as error:
            note = directories.unread(path, lambda x: x in how.used or directories.is_image(x))
            raise ValueError(f"{error}{note and '; '}{note}") from None
        if note := directories.unread(path, partial(_is_accounted_for, path, how)):
            splits[0].unread = f"{note}. To take a table's labels, give its path or label_column"
            warnings.warn(splits[0].unread, stacklevel=3)
        return splits
    if arrays.is_array_file(path):
        return arrays.read_splits(path, how)
    if path.suffix.lower() == ".parquet":
        return parquet.read_splits(path.parent, [path], how)
    if tables.is_table(path):
        if how.are_images and (listed := label_table.read_table(path, how)):
            return folders.as_splits(listed, how)
        return pixel_csv.read_splits(path, how)
    if idx.is_images_file(path):
        return [idx.read_split(path)]
    raise ValueError(
        f"{path} is not data that dfkernels reads: expected a folder of class folders, a .npz, "
        ".npy, .h5, .csv or .parquet file, or an IDX file named like "
        "train-images-idx3-ubyte[.gz]. Unpack an archive first"
    )


def _open_folder(path: Path, how: Reading) -> Splits:
    training, test = idx.find_splits(path)
    if training:
        how.used.update(map(str, path.rglob("*ubyte*")))
        return [idx.read_split(x) for x in (training, how.split != "val" and test) if x]
    if arrays.holds_npy_files(path) and not directories.subfolders(path):
        how.used.update(map(str, path.glob("*.npy")))  # their reader names those that it leaves
        return arrays.read_splits(path, how)
    if files := parquet.find_files(path):
        return parquet.read_splits(path, files, how)
    return folders.read_splits(path, how)


def _is_accounted_for(folder: Path, how: Reading, file: str) -> bool:
    """Tells whether a file was used, or has the images of a held-out split that was not chosen."""
    if file in how.used or how.split is not None:
        return True
    has_images = directories.is_image(file) or file.endswith(".parquet")
    return has_images and bool(split_kind(os.path.relpath(file, folder)))
