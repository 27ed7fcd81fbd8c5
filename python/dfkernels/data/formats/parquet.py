"""Reads parquet files of encoded images, as Hugging Face's ``datasets`` writes them."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import require
from ..images import EncodedImage
from ..limits import check_claim
from ..splits.base import Shape
from ..splits.image_files import FileSplit
from ..table_options import IMAGE_NAMES, Reading
from . import split_names
from .spool import Spool


def find_files(folder: Path) -> list[Path]:
    found = (path for depth in ("", "*/", "*/*/") for path in folder.glob(f"{depth}*.parquet"))
    return sorted(path for path in found if path.name[0] != ".")


def read_splits(
    folder: Path,
    files: list[Path],
    shape: Shape | None,
    size: tuple[int, int] | None,
    reading: Reading,
) -> tuple[FileSplit, FileSplit | None]:
    training, others = split_names.by_split(
        ((str(f.relative_to(folder)), f) for f in files), reading.split
    )
    if not training and len(others) > 1:
        raise ValueError(f"{folder} has several splits and none to train on: give one file's path")
    main = _read(training or files, shape, size, reading)
    if main is None:
        raise ValueError(f"{(training or files)[0]} has no labelled images")
    for some in others if training else ():
        if held_out := _read(some, main.input_shape, None, reading):
            return main, held_out
        warnings.warn(f"not measuring on {some[0]}: it has no labels", stacklevel=2)
    return main, None


def read_images(path: Path) -> list[EncodedImage]:
    return _rows([path], None)[0]


def _read(
    files: Sequence[Path], shape: Shape | None, size: tuple[int, int] | None, reading: Reading
) -> FileSplit | None:
    images, labels, classes = _rows(files, reading)
    if not labels or set(labels) <= {None, -1}:  # as `datasets` marks hidden labels
        return None
    split = FileSplit(images, labels, shape, size)
    if classes:
        split.name_numbers(classes, f"the labels in {files[0]}")
    return split


def _rows(
    files: Sequence[Path], reading: Reading | None
) -> tuple[list[EncodedImage], list[Any], list[str]]:
    """Returns the images, their labels and the class names. The images go to a temporary file."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    spool, places, labels, named = Spool(), [], [], []
    for path in files:
        try:
            with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                check_claim(path, [sum(group.total_byte_size for group in groups)], 1)
                columns = _columns(path, file.schema_arrow.names, reading)
                named.append(_class_names(file.schema_arrow.metadata, columns[-1]))
                batches = file.iter_batches(64, columns=columns, use_threads=False)
                for number, row in enumerate(row for b in batches for row in b.to_pylist()):
                    start = spool.size
                    spool.add(_content(row[columns[0]], path, number))
                    places.append((f"{path}:{number + 1}", start, spool.size))
                    labels += [row[name] for name in columns[1:]]
        except arrow.ArrowException as error:
            raise ValueError(f"{path} is cut short, or is not a parquet file ({error})") from None
        if named[-1] != named[0]:
            raise ValueError(f"{files[0]} and {path} name their classes differently")
    content = np.asarray(spool.finish(np.uint8))
    return [EncodedImage(name, content[a:b]) for name, a, b in places], labels, named[0]


def _columns(path: Path, names: list[str], reading: Reading | None) -> list[str]:
    """Returns the name of the image column and, if there is a ``reading``, of the label column."""
    image = next((name for name in names if name.lower() in IMAGE_NAMES), None)
    if image is None:
        raise ValueError(f"{path} has no column called {' or '.join(IMAGE_NAMES[:3])}: {names}")
    if reading is None:
        return [image]
    label, others = reading.label_among(path, names, len(names)), [n for n in names if n != image]
    if label is None and len(others) > 1:
        raise ValueError(f"{path}: give label_column, to say which of {others} has the labels")
    return [image, *(others if label is None else [names[label]])]


def _class_names(metadata: dict[bytes, bytes] | None, column: str) -> list[str]:
    described = json.loads((metadata or {}).get(b"huggingface", "{}"))
    return list(described.get("info", {}).get("features", {}).get(column, {}).get("names") or [])


def _content(cell: Any, path: Path, number: int) -> bytes:
    content = cell.get("bytes") if isinstance(cell, dict) else cell
    if not isinstance(content, bytes):
        raise ValueError(
            f"{path}, row {number + 1}: expected the bytes of an image file, found {str(cell)[:60]}"
        )
    return content
