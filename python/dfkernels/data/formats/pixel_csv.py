"""Reads a table whose rows each have a label, and pixels, a signal's steps or features."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...checks import naming
from .. import flat_rows
from ..labels import Label
from ..splits.base import Splits, arrays_of, shape_of
from ..table_options import Reading
from . import columns, tables
from .spool import Spool

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Table(NamedTuple):
    images: Tensor
    labels: Sequence[Label] | None
    parts: list[list[int]]  # the rows of each split
    columns: Sequence[str] = ()  # the features' names


def read_splits(path: Path, reading: Reading) -> Splits:
    table = read_csv(path, reading)
    if table.labels is None:
        raise ValueError(f"{path} has pixels but no column of labels")
    whole = arrays_of(path, table.images, table.labels, shape_of(table.images))
    whole.columns = table.columns
    return [whole.part(torch.tensor(rows)) for rows in table.parts] or [whole]


def read_csv(path: Path, reading: Reading) -> Table:
    def read() -> tuple[int, list[str], Iterator[tables.Row]]:
        width, rows = tables.read_rows(path, reading, least=2)
        header, rows = columns.skip_heading(path, width, rows)
        return width, header, (row for row in rows if row[1] != header)  # files may be joined

    width, header, _ = read()
    found = columns.find_columns(path, header, width, lambda: read()[2], reading)
    if reading.features and header:
        found = found._replace(pixels=columns.in_order(path, header, found.pixels, reading.columns))
    needed, of_split = 1 + max(*found.pixels, found.label or 0), found.split
    pick, pixels = itemgetter(*found.pixels), _Values(reading.are_images)
    labels, uses = list[str](), list[str]()
    for line, cells in read()[2]:
        with naming(f"{path}, line {line}"):
            if not needed - (found.label == needed - 1) <= len(cells) <= max(width, len(header)):
                raise ValueError(f"expected {width} cells, found {len(cells)}: {cells[:3]}")
            cells += [""] * (max(width, len(header)) - len(cells))
            labels += [] if found.label is None else [tables.as_label(cells[found.label])]
            uses += [] if of_split is None else [cells[of_split]]
            pixels.add(columns.unpack(pick(cells)) if len(found.pixels) == 1 else pick(cells))
    names = [header[column] for column in found.pixels] if header else []
    if reading.are_images and set(map(columns.colour_of, names)) == {0, 1, 2}:
        reading = replace(reading, channel_order="planar")  # as they were taken
    with naming(path):
        images = flat_rows.arrange(pixels.finish(), reading)
    if found.label is None:
        return Table(images, None, [])
    parts = tables.rows_by_split(path, header, of_split, uses, reading.split)
    features = names if reading.features else ()
    return Table(images, tables.finish_labels(path, labels, reading), parts, features)


class _Values:
    """Collects rows in a temporary file. Pixels are kept as bytes while all are whole numbers."""

    def __init__(self, are_pixels: bool) -> None:
        self.spool, self.count, self.largest = Spool(), 0, 0.0
        self.are_pixels = self.whole = are_pixels
        self.commas: dict[bool, str] = {}  # a cell with a comma, by whether it may mark thousands

    def add(self, cells: Sequence[str]) -> None:
        self.count, kind = self.count or len(cells), "pixel" if self.are_pixels else "value"
        if len(cells) != self.count:
            raise ValueError(f"expected {self.count} {kind}s, found {len(cells)}")
        if "".join(cells).isdecimal() and all(cells):  # nearly every file
            values = np.array(cells, np.float64)
        elif bad := [cell for cell in cells if not columns.is_number(cell)]:
            raise ValueError(f"the {kind} {bad[0]!r} is not a number")
        else:
            values = np.array([columns.as_number(cell) for cell in cells])
            self.commas |= {bool(_THOUSANDS.fullmatch(c)): c for c in cells if "," in c}
        if self.are_pixels and (outside := (values < 0) | (values > 255)).any():
            raise ValueError(
                f"the pixel {cells[int(outside.argmax())]} is not from 0 to 255. For other "
                "numbers, give signal=True or features=True"
            )
        self.largest = max(self.largest, values.max())
        if self.whole and (values % 1).any():
            self.whole = False
            self._rewrite(np.uint8, 1)
        self.spool.add(values.astype(np.uint8 if self.whole else np.float32).tobytes())

    def finish(self) -> NDArray[Any]:
        if self.commas.keys() == {True} and not self.are_pixels:
            raise ValueError(f"the comma of {self.commas[True]!r} may mark decimals or thousands")
        if self.are_pixels and not self.whole and self.largest > 1:
            self._rewrite(np.float32, 255)
        return self.spool.finish(np.uint8 if self.whole else np.float32).reshape(-1, self.count)

    def _rewrite(self, stored: type, divisor: int) -> None:
        old, self.spool = self.spool.finish(stored), Spool()
        for start in range(0, len(old), 1 << 20):
            self.spool.add((old[start : start + (1 << 20)] / np.float32(divisor)).tobytes())
