"""Reads a table of file names and labels, as Kaggle gives it, or as Tiny ImageNet's annotations."""

import os
import re
import warnings
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ...checks import naming
from ..labels import Label, normalise, whole_number
from ..table_options import Reading
from . import tables
from .columns import is_number
from .directories import NO_DATA, image_files, loose_files, subfolders
from .split_names import by_split, split_kind


class Labelled(NamedTuple):
    files: list[str]
    labels: Sequence[Label]
    table: Path | None = None
    unused: Sequence[str] = ()  # of its columns


Listing = list[Labelled]  # the main split, and then any that is held out


def search(images: Path, place: Path, reading: Reading) -> Listing | None:
    """Reads the table in ``place`` that lists the files under ``images``, if there is one."""
    kind = split_kind(images.name) if place != images else None
    found = [
        path
        for path in loose_files(place)
        if tables.is_table(path) and not NO_DATA.search(path.name)
        if kind is None or split_kind(path.name) in (kind, None)
    ]
    index = _index(images, place) if found else {}
    read = {path: rows for path in found if (rows := _read(path, index, reading))}
    if len(read) < 2:
        return next(iter(read.values()), None)
    training, others = by_split(((path.name, rows) for path, rows in read.items()), reading.split)
    if len(training) != 1:
        raise ValueError(f"{' and '.join(map(str, read))} each list images: give the path of one")
    return [training[0][0], others[0][0][0]] if others else training[0]


def read_table(path: Path, reading: Reading) -> Listing | None:
    """Returns the image files that a table lists and their labels, or None if it lists none."""
    width, rows = tables.read_rows(path, reading, least=2)
    cells = [cell for _, some in islice(rows, 1, 3) for cell in some]
    is_long = width > 64 or not cells or max(map(len, cells)) > 256
    if is_long or (width > 4 and all(map(is_number, cells))):
        return None  # these are pixels
    kind = split_kind(path.name)
    alike = [p for p in subfolders(path.parent) if split_kind(p.name) == kind]
    folder = alike[0] if alike and kind is not None else path.parent
    return _read(path, _index(folder, path.parent), reading)


def _index(folder: Path, place: Path) -> dict[str, str | None]:
    """Maps each name that a table might give a file to it, or to None if several share it."""
    index: dict[str, str | None] = {}
    for file in image_files(folder):
        parts = Path(os.path.relpath(file, place)).parts
        for first in range(len(parts) + 1):  # the first name starts with a slash
            name = normalise("/".join(("", *parts)[first:])).lower()
            for each in (name, name.rpartition(".")[0]):
                index[each] = file if index.get(each, file) == file else None
    return index


def _key(cell: str, index: dict[str, str | None]) -> str:
    """A full path, perhaps from another machine, must end in the whole path below the table."""
    key = normalise(tables.plain(cell)).replace("\\", "/").removeprefix("./").lower()
    ends = (key[i:] for i, each in enumerate(key) if each == "/")
    is_full = re.match(r"/|[a-z]:/|~/", key)
    return next((end for end in ends if is_full and end in index), key)


def _mark(cell: str) -> int | None:
    return whole_number(tables.plain(cell))


def _marked(cells: Sequence[str], columns: Sequence[int]) -> int:
    """Returns the column of a one-hot row that has the 1."""
    marked = [column for column in columns if _mark(cells[column]) != 0]
    if len(marked) != 1 or _mark(cells[marked[0]]) != 1:
        raise ValueError(
            "the columns look one-hot, but this row is not a single 1 among zeros, and a "
            "classifier takes one label. If one column has the labels, give label_column"
        )
    return marked[0]


def _read(path: Path, index: dict[str, str | None], reading: Reading) -> Listing | None:
    try:
        width, rest = tables.read_rows(path, reading, least=2)
    except ValueError:  # it is some other text
        return None
    start = list(islice(rest, 50))
    full = [cells for _, cells in start if len(cells) == width]
    hits = [len({_key(cells[c], index) for cells in full} & index.keys()) for c in range(width)]
    if 2 * max(hits) < len(full) - 1 or not max(hits):
        return None
    column = hits.index(max(hits))
    while len(start[0][1]) < width:  # a title
        del start[0]
    header = start.pop(0)[1] if _key(start[0][1][column], index) not in index else []
    filled, width = width, max(width, len(header))  # the last columns may be mostly empty
    label, of_split = (reading.find(kind, path, header, width) for kind in ("label", "split"))
    others = [c for c in range(filled) if c not in (column, of_split)]
    marks = {_mark(cells[c]) for _, cells in start for c in others if c < len(cells)}
    one_hot = label is None and bool(header) and len(others) > 1 and marks == {0, 1}
    if header and not one_hot:
        name = None if label is None else header[label]
        reading.check_label(path, name, [header[c] for c in others if c != label])
    if label is None and not others:
        raise ValueError(f"{path} has no column of labels: give label_column")
    label = others[0] if label is None else label
    files, labels, uses = [], [], []
    for line, cells in chain(start, rest):
        cells += [""] * (width - len(cells))
        with naming(f"{path}, line {line}"):
            if (file := index.get(key := _key(cells[column], index))) is None:
                why = "names several files" if key in index else "is not there"
                raise ValueError(f"the image {cells[column]!r} {why}")
            files.append(file)
            text = header[_marked(cells, others)] if one_hot else cells[label]
            labels.append(tables.as_label(text))
            uses.append("train" if of_split is None else cells[of_split])
    if len(set(zip(files, labels, strict=True))) > len(set(files)):
        raise ValueError(f"{path} gives some images several labels, and a classifier takes one")
    folders = set(map(os.path.dirname, files))
    beside = {f for f in index.values() if f and os.path.dirname(f) in folders} - set(files)
    if beside and split_kind(path.name) is None:
        message = f"skipping {len(beside)} image(s) that {path} lacks, as {min(beside)}"
        warnings.warn(message, stacklevel=2)
        reading.used.update(beside)
    named = tables.finish_labels(path, labels, reading)
    taken = {column, of_split, *(others if one_hot else [label])}
    unused = [(header[c:] or [f"number {c}"])[0] for c in range(width) if c not in taken]
    return [
        Labelled([files[i] for i in rows], [named[i] for i in rows], path, unused)
        for rows in tables.rows_by_split(path, header, of_split, uses, reading.split)
    ]
