"""Reads a table with a row for each image: its label, and its pixels line by line."""

from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .. import flat_rows
from ..labels import Label
from ..splits.base import Size, Splits, arrays_of
from ..table_options import Reading
from . import columns, tables
from .spool import Spool


class Table(NamedTuple):
    images: NDArray[Any]  # (B, H, W) or (B, 3, H, W)
    labels: Sequence[Label] | None
    parts: list[list[int]]  # the rows of each split


def read_splits(path: Path, size: Size | None, reading: Reading) -> Splits:
    table = read_csv(path, size, reading)
    if table.labels is None:
        raise ValueError(f"{path} has pixels but no column of labels")
    whole = arrays_of(path, table.images, table.labels, flat_rows.shape_of(table.images))
    main, *rest = [whole.part(torch.tensor(rows)) for rows in table.parts] or [whole]
    return main, next(iter(rest), None)


def read_csv(path: Path, size: Size | None, reading: Reading) -> Table:
    def read() -> tuple[int, list[str], Iterator[tables.Row]]:
        width, rows = tables.read_rows(path, reading, least=2)
        header, rows = columns.skip_heading(path, width, rows)
        return width, header, (row for row in rows if row[1] != header)  # files may be joined

    width, header, rows = read()
    start = [cells for _, cells in islice(rows, 16)]
    found = columns.find_columns(path, header, width, start, lambda: read()[2], size, reading)
    needed, of_split = 1 + max(*found.pixels, found.label or 0), found.split
    pick, pixels = itemgetter(*found.pixels), _Pixels()
    labels, uses = list[str](), list[str]()
    for line, cells in read()[2]:
        with tables.naming_errors(path, line):
            if not needed - (found.label == needed - 1) <= len(cells) <= max(width, len(header)):
                raise ValueError(f"expected {width} cells, found {len(cells)}")
            cells += [""] * (max(width, len(header)) - len(cells))
            labels += [] if found.label is None else [tables.as_label(cells[found.label])]
            uses += [] if of_split is None else [cells[of_split]]
            pixels.add(columns.unpack(pick(cells)) if len(found.pixels) == 1 else pick(cells))
    names = [header[column] for column in found.pixels] if header else []
    by_colour = set(map(columns.colour_of, names)) == {0, 1, 2}  # then they were taken so
    order = "planar" if by_colour else reading.channel_order
    images = flat_rows.unflatten(path, pixels.finish(), size, order)
    if found.label is None:
        return Table(images, None, [])
    title = header[of_split] if header and of_split is not None else ""
    parts = tables.rows_by_split(path, title, uses, reading.split)
    return Table(images, tables.finish_labels(path, labels, reading), parts)


class _Pixels:
    """Collects rows of pixels in a temporary file, as bytes while all are whole numbers."""

    def __init__(self) -> None:
        self.spool, self.count, self.whole, self.largest = Spool(), 0, True, 0.0

    def add(self, cells: Sequence[str]) -> None:
        self.count = self.count or len(cells)
        if len(cells) != self.count:
            raise ValueError(f"expected {self.count} pixels, found {len(cells)}")
        values = _values(cells)
        self.largest = max(self.largest, values.max())
        if self.whole and (values % 1).any():
            self.whole = False
            self._rewrite(np.uint8, 1)
        self.spool.add(values.astype(np.uint8 if self.whole else np.float32).tobytes())

    def finish(self) -> NDArray[Any]:
        if not self.whole and self.largest > 1:
            self._rewrite(np.float32, 255)
        return self.spool.finish(np.uint8 if self.whole else np.float32).reshape(-1, self.count)

    def _rewrite(self, stored: type, divisor: int) -> None:
        old, self.spool = self.spool.finish(stored), Spool()
        for start in range(0, len(old), 1 << 20):
            self.spool.add((old[start : start + (1 << 20)] / np.float32(divisor)).tobytes())


def _values(cells: Sequence[str]) -> NDArray[Any]:
    if "".join(cells).isdecimal() and all(cells):  # nearly every file
        values = np.array(cells, np.float64)
    elif bad := [cell for cell in cells if not columns.is_number(cell)]:
        raise ValueError(f"the pixel {bad[0]!r} is not a number")
    else:
        values = np.array([columns.as_number(cell) for cell in cells])
    if not (values.min() >= 0 and values.max() <= 255):
        outside = cells[int(np.argmax((values < 0) | (values > 255)))]
        raise ValueError(f"the pixel {outside} is not from 0 to 255")
    return values
