"""Works out which columns of a table of values are which."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, Final, NamedTuple

from ...checks import some_of
from ..flat_rows import fits, wanted
from ..labels import whole_number
from ..table_options import INDEX_NAMES, LABEL_NAMES, Reading, warn_of_columns
from . import tables
from .tables import Row

_NUMBER: Final = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.I | re.A)
# Thousands are clear if a space parts them, or if another mark comes before the decimals.
_GROUPED: Final = re.compile(
    r"[-+]?\d{1,3}([,.\s])\d{3}(\1\d{3})*((?!\1)[.,]\d*|(?<=\s...)|\1\d{3})"
)
_COLOUR: Final = re.compile(r"(?<![a-z])([rgb])(ed|reen|lue)?(?![a-z])")
_PACKED: Final = re.compile(r"\[?\s*([-+.\deE]+[\s,]+){3}[-+.\d]")
_UNCLEAR: Final = "either end could hold the labels. Give label_column, such as 0 or -1"


class Columns(NamedTuple):
    label: int | None
    pixels: list[int]  # one column may hold them all
    split: int | None


def colour_of(name: str) -> int:
    """Returns 0, 1 or 2 for a name such as ``r7`` or ``7_blue``, and otherwise -1."""
    return "rgb".index(match[1]) if (match := _COLOUR.search(name.lower())) else -1


def _digits(cell: str) -> str:
    grouped = _GROUPED.fullmatch(text := tables.plain(cell))
    return text.replace(grouped[1], "") if grouped else text


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_digits(cell)))


def as_number(cell: str) -> float:
    return float(_digits(cell).replace(",", "."))


def unpack(cell: str) -> list[str]:
    return cell.strip("[]").replace(",", " ").split()


def _is_header(path: Path, cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if any(_PACKED.match(cell) for cell in filled):
        return False
    if 2 * sum(map(is_number, filled)) < len(filled):
        return True
    # pandas numbers the columns that have no name, from 0 again in each table that it joins
    numbers = [as_number(cell) for cell in filled if is_number(cell)]
    words = {cell.lower() for cell in filled if not is_number(cell)}
    if len(numbers) <= 8 and words - {*LABEL_NAMES, *INDEX_NAMES}:
        return False
    runs = (numbers, numbers[1:], numbers[:-1])[: 3 if len(numbers) > 8 else 1]
    counting = [r for r in runs if r[0] in (0, 1) and all(b == a + 1 for a, b in pairwise(r))]
    if counting and len(counting[0]) < len(numbers) <= 257:  # it could be a gradient
        warnings.warn(f"{path}: its first row counts up, and is taken for a header", stacklevel=2)
    return bool(counting)


def skip_heading(path: Path, width: int, rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
    """Returns the header if there is one, and the rows after it and any title."""
    header: list[str] = []
    for line, cells in rows:
        if len(cells) < width and not is_number(cells[0]) and sum(map(is_number, cells)) < 2:
            continue  # a title
        cells[0] = cells[0].removeprefix("# ")  # as NumPy writes a header
        is_last = bool(header) and is_number(header[-1])
        if is_last or not width <= len(cells) <= width + 2 or not _is_header(path, cells):
            return header, chain([(line, cells)], rows)
        if len(set(cells)) >= len(set(header)):  # units, and names of groups, repeat themselves
            header = cells
    raise ValueError(f"there are no images in {path}: it has only a heading")


def _numbered(names: Sequence[str]) -> list[int]:
    """Returns the columns named like ``pixel7`` or ``2x14``, ordered by colour and number."""
    rgb = {0, 1, 2} <= set(map(colour_of, names))  # one letter alone may stand for "row"
    forms = [re.sub("[0-9]+", "0", _COLOUR.sub("c", name) if rgb else name) for name in names]
    form = max(forms, key=Counter(forms).__getitem__, default="")
    columns = [i for i, each in enumerate(forms) if each == form and "0" in form]
    keys = [[rgb * colour_of(name), *map(int, re.findall("[0-9]+", name))] for name in names]
    return sorted(columns, key=keys.__getitem__)


def find_columns(
    path: Path, header: Sequence[str], width: int, rows: Callable[[], Any], reading: Reading
) -> Columns:
    """Finds the columns of labels, pixels and splits. Each call of ``rows`` reads from the top."""
    start, size = [cells for _, cells in islice(rows(), 16)], reading.size
    width = max(width, len(header))
    names = [name.lower() for name in header] + [""] * (width - len(header)) if header else []
    cells = [[row[c] for row in start if c < len(row) and row[c]] for c in range(width)]
    label, split = (reading.find(kind, path, header, width) for kind in ("label", "split"))
    free = [c for c in range(width) if cells[c] and c not in (label, split)]
    free = [c for c in free if not names or names[c] not in INDEX_NAMES]
    packed = [c for c in free if _PACKED.match(cells[c][0]) and not reading.features]
    numeric = [c for c in free if 2 * sum(map(is_number, cells[c])) >= len(cells[c])]
    numbered = [c for c in _numbered(names) if c in free]

    # Both 49 and 48 pixels make an image, and then a label is likelier; but not with 4 and 3.
    one_over = fits(len(numeric) - 1, size) and (len(numeric) > 4 or not fits(len(numeric), size))
    one_over &= len(numeric) == len(free) or not fits(len(numeric), size)
    if len(packed) == 1:
        pixels = packed
    elif not reading.are_images:
        values = reading.shape and math.prod(reading.shape)  # that a network takes
        if label is None and len(numeric) == len(free) != values:
            label = _end_with_classes(path, numeric, rows())
        is_numbered = reading.signal and 2 * len(numbered) > len(numeric)
        pixels = [c for c in (numbered if is_numbered else numeric) if c != label]
    elif len(numbered) > 1 and fits(len(numbered), size):
        pixels = numbered
    elif label is not None or not one_over:
        pixels = numeric
    else:
        label = _likelier_end(path, numeric, rows())
        pixels = [c for c in numeric if c != label]
    if not pixels or (reading.are_images and not packed and not fits(len(pixels), size)):
        count = len(pixels) - (label is None and len(numeric) == len(free))
        raise ValueError(f"{path} has {count} columns of pixels, which is not {wanted(size)}")
    others = [c for c in sorted({*free} - {*pixels}) if c != label]
    titles = [header[c] if header else c for c in others]
    beside = titles if reading.are_images or label is None else [header[c] for c in free if header]
    reading.check_label(path, None if label is None else header[label] if header else label, beside)
    warn_of_columns(path, () if label is None else titles)
    return Columns(others[0] if label is None and others else label, pixels, split)


def in_order(
    path: Path, header: Sequence[str], found: list[int], known: Sequence[str]
) -> list[int]:
    """Puts the columns of features in the order of the ``known`` names. If those are not this
    table's names, the columns go by their places, which no name may contradict."""
    ours, theirs = [header[column].lower() for column in found], [name.lower() for name in known]
    if sorted(ours) == sorted(theirs) == sorted(set(theirs)):
        places = dict(zip(ours, found, strict=True))
        return [places[name] for name in theirs]
    if moved := {a for a, b in zip(ours, theirs, strict=False) if a != b} & {*theirs}:
        raise ValueError(
            f"{path} has the feature {min(moved)!r} in another place than the training data, and "
            f"its other names differ: expected {some_of(known)}"
        )
    return found


def _likelier_end(path: Path, numeric: list[int], rows: Iterator[Row]) -> int:
    """Takes the first or the last column for the labels, whichever is less like its neighbour."""
    ends = (numeric[0], numeric[1]), (numeric[-1], numeric[-2])
    seen: dict[int, Counter[str]] = {column: Counter() for end in ends for column in end}
    for _, cells in rows:
        for column, counts in seen.items():
            counts[_kind(cells[column]) if column < len(cells) else ""] += 1
    total = seen[numeric[0]].total()
    first, last = ((seen[end] - seen[inner]).total() / total for end, inner in ends)
    if last > first + 0.3 and total > 4:
        return numeric[-1]
    if first < last + 0.3 and total > 4:
        raise ValueError(f"{path}: {_UNCLEAR}")
    return numeric[0]


def _end_with_classes(path: Path, numeric: list[int], rows: Iterator[Row]) -> int:
    """Takes the first or the last column for the labels, if only that has whole numbers."""
    ends = {numeric[0], numeric[-1]}
    for _, cells in islice(rows, 1000):
        ends = {c for c in ends if c < len(cells) and whole_number(cells[c]) is not None}
    if len(ends) != 1:
        raise ValueError(f"{path}: {_UNCLEAR}")
    return ends.pop()


def _kind(cell: str) -> str:
    value = as_number(cell) if is_number(cell) else -1
    if not 0 <= value <= 255:
        return "no pixel"
    return "fraction" if value % 1 else "zero" if value == 0 else "small" if value < 32 else "large"
