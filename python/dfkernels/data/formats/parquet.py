"""Reads parquet files of encoded images, as Hugging Face's ``datasets`` writes them."""

import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...extras import require
from ..images import EncodedImage
from ..limits import check_claim
from ..splits.base import Split, Splits
from ..splits.image_files import FileSplit
from ..table_options import IMAGE_NAMES, Reading, warn_of_columns
from . import split_names, tables
from .spool import Spool


def find_files(folder: Path) -> list[Path]:
    found = (path for depth in ("", "*/", "*/*/") for path in folder.glob(f"{depth}*.parquet"))
    return sorted(path for path in found if path.name[0] != ".")


def read_splits(folder: Path, files: list[Path], reading: Reading) -> Splits:
    named = ((str(file.relative_to(folder)), file) for file in files)
    training, others = split_names.by_split(named, reading.split)
    if not training and len(others) > 1:
        raise ValueError(f"{folder} has several splits and none to train on: give one file's path")
    if not (main := _read(training or files, reading)):
        raise ValueError(f"{(training or files)[0]} has no labelled images")
    for some in others if training and len(main) == 1 else ():
        if held_out := _read(some, replace(reading, shape=main[0].input_shape)):
            return main[0], held_out[0]
        warnings.warn(f"not measuring on {some[0]}: it has no labels", stacklevel=2)
    return main


def read_images(path: Path) -> list[EncodedImage]:
    return _rows([path], None)[0]


def _read(files: list[Path], how: Reading) -> list[Split]:
    """Returns the splits that these files hold, or none if they have no labels."""
    images, cells, classes = _rows(files, how)
    how.used.update(map(str, files))
    labels = next(iter(cells.values()), [])
    if set(labels) <= {None, -1}:  # as `datasets` hides them
        return []
    whole = FileSplit(images, labels, how)
    if classes:
        whole.name_numbers(classes, f"the labels in {files[0]}")
    for title in list(cells)[1:]:
        parts = tables.rows_by_split(files[0], [title], 0, [*map(str, cells[title])], how.split)
        return [whole.part(torch.tensor(rows)) for rows in parts]
    return [whole]


def _rows(
    files: Sequence[Path], reading: Reading | None
) -> tuple[list[EncodedImage], dict[str, list[Any]], list[str]]:
    """Returns the images, which go to a temporary file, the other columns and the class names."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    spool, places, cells, named = Spool(), [], defaultdict(list), []
    for path in files:
        try:
            with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                check_claim(path, [sum(group.total_byte_size for group in groups)], 1)
                columns = _columns(path, file.schema_arrow.names, reading)
                named.append(_class_names(file.schema_arrow.metadata, columns[:2][-1]))
                batches = file.iter_batches(64, columns=columns, use_threads=False)
                for number, row in enumerate(row for b in batches for row in b.to_pylist()):
                    start = spool.size
                    spool.add(_content(row[columns[0]], path, number))
                    places.append((f"{path}:{number + 1}", start, spool.size))
                    for name in columns[1:]:
                        cells[name].append(row[name])
        except arrow.ArrowException as error:
            raise ValueError(f"{path} is cut short, or is not a parquet file ({error})") from None
        if named[-1] != named[0]:
            raise ValueError(f"{files[0]} and {path} name their classes differently")
    content = np.asarray(spool.finish(np.uint8))
    return [EncodedImage(name, content[a:b]) for name, a, b in places], cells, named[0]


def _columns(path: Path, names: list[str], reading: Reading | None) -> list[str]:
    """Names the column of images and, with a ``reading``, those of any labels and splits."""
    image = next((name for name in names if name.lower() in IMAGE_NAMES), None)
    if image is None:
        raise ValueError(f"{path} has no column called {' or '.join(IMAGE_NAMES[:3])}: {names}")
    if reading is None:
        return [image]
    label, split = (reading.find(kind, path, names, len(names)) for kind in ("label", "split"))
    others = [name for index, name in enumerate(names) if name != image and index != split]
    reading.check_label(path, None if label is None else names[label], others)
    chosen = others if label is None else [names[label]]
    warn_of_columns(path, [name for name in others if name not in chosen])
    return [image, *chosen, *([names[split]] if chosen and split is not None else [])]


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
