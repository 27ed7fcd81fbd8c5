"""Reads a CSV file with a row for each grey image: a label, then the pixels line by line."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from .labels import Label
from .tables import Row, read_rows

_LABEL_NAMES: Final = {"label", "labels", "class", "target", "category", "digit", "y"}
_INDEX_NAMES: Final = {"", "id", "index", "imageid", "image_id", "unnamed: 0"}
_NO_LABEL: Final = re.compile(
    r"|nan|[-+]?inf(inity)?|n/?a|null|#.*[!?]|#n/a|(grand |sub)?total", re.I
)
_NUMBER: Final = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.I | re.A)


def _plain(cell: str) -> str:
    """Without the ``="..."`` or the apostrophe that keeps a cell as text in a spreadsheet."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def _is_header(cells: Sequence[str]) -> bool:
    if 2 * sum(map(_is_number, cells)) < len(cells):
        return True
    # pandas numbers the columns that have no name
    numbers = [cell for cell in cells if cell.lower() not in _LABEL_NAMES | _INDEX_NAMES]
    return any(numbers == [str(start + i) for i in range(len(numbers))] for start in (0, 1))


def _skip_heading(path: Path, width: int, rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
    """The header if there is one, and the rows after it and any title."""
    header: list[str] = []
    for line, cells in rows:
        is_title = len(cells) < width and not _is_number(cells[0])
        if is_title and sum(map(_is_number, cells)) < 2:
            continue
        if len(cells) != width or not _is_header(cells):
            return header, chain([(line, cells)], rows)
        if not _LABEL_NAMES & {cell.lower() for cell in header}:  # or else this row gives units
            header = cells
    raise ValueError(f"there are no images in {path}: it has only a heading")


def _numbered(names: Sequence[str]) -> list[int]:
    """The columns named like ``pixel7`` or ``2x14``, in the order of their numbers."""
    forms = [re.sub("[0-9]+", "0", name) for name in names]
    form = max(forms, key=Counter(forms).__getitem__, default="")
    columns = [i for i, each in enumerate(forms) if each == form and "0" in form]
    return sorted(columns, key=lambda i: [int(n) for n in re.findall("[0-9]+", names[i])])


def _columns(
    path: Path, header: Sequence[str], width: int, size: tuple[int, int] | None
) -> tuple[int | None, list[int], tuple[int, int]]:
    """The label's column, the pixels' columns, and the images' size."""
    names = [name.lower() for name in header]
    columns = [i for i in range(width) if not names or names[i] not in _INDEX_NAMES]

    def fits(count: int) -> bool:
        return count == (math.prod(size) if size else math.isqrt(count) ** 2)

    named = [i for i in columns if names and names[i] in _LABEL_NAMES]
    if len(named) > 1:
        raise ValueError(f"{path} has several label columns: keep one")
    label = named[0] if named else columns[0] if columns and not fits(len(columns)) else None
    pixels = [i for i in columns if i != label]
    numbered = [i for i in _numbered(names) if i != label]
    if len(numbered) == len(pixels) or (named and len(numbered) > 1 and fits(len(numbered))):
        if unused := [header[i] for i in sorted({*pixels} - {*numbered})]:
            warnings.warn(f"{path}: the columns {unused} are left out", stacklevel=2)
        pixels = numbered
    if not pixels or not fits(len(pixels)):
        wanted = "{}x{}".format(*size) if size else "a square: give image_size=(height, width)"
        raise ValueError(f"{path} has {len(pixels)} columns of pixels, which is not {wanted}")
    return label, pixels, size or (math.isqrt(len(pixels)),) * 2


def _pixels(cells: list[str]) -> NDArray[Any]:
    if "".join(cells).isdecimal() and all(cells):  # nearly every file
        values = np.array(cells, np.float64)
    elif bad := [cell for cell in cells if not _is_number(cell)]:
        raise ValueError(f"the pixel {bad[0]!r} is not a number")
    else:
        values = np.array([_plain(cell).replace(",", ".") for cell in cells], np.float64)
    if not (values.min() >= 0 and values.max() <= 255):
        outside = cells[int(np.argmax((values < 0) | (values > 255)))]
        raise ValueError(f"the pixel {outside} is not from 0 to 255")
    whole = values.astype(np.uint8)
    return whole if (whole == values).all() else values.astype(np.float32)


def _label(cell: str) -> str:
    if _NO_LABEL.fullmatch(text := _plain(cell)):
        raise ValueError(f"{cell!r} is not a label")
    if re.search("[\udc80-\udcff]", text):
        raise ValueError("the label is not UTF-8: save the file as 'CSV UTF-8'")
    return text


def _integer(label: str) -> int | None:
    """A spreadsheet may have written 3 as 3.0, 3,00 or 3.00E+00."""
    if match := re.fullmatch(r"([-+]?\d{1,18})([.,]0{1,2})?", label):
        return int(match[1])
    if re.fullmatch(r"[-+]?\d([.,]\d+)?e\+0\d", label, re.I):
        value = float(label.replace(",", "."))
        return int(value) if value.is_integer() else None
    return None


def _as_integers(path: Path, labels: list[str]) -> Sequence[Label]:
    """Integers if all are whole numbers."""
    integers = [number for label in labels if (number := _integer(label)) is not None]
    if len(integers) == len(labels):
        return integers
    strays = [text for text, n in Counter(labels).items() if n == 1 and _integer(text) is None]
    if strays and len(integers) + len(strays) == len(labels) > 2 * len(strays):
        warnings.warn(
            f"{path}: the labels are integers, except for {strays[0]!r}, which occurs once. It "
            "becomes a class of its own, and all labels are read as text",
            stacklevel=2,
        )
    return labels


def read_csv(
    path: Path, size: tuple[int, int] | None
) -> tuple[NDArray[Any], Sequence[Label] | None]:
    """Images (B, H, W), and their labels if there is a column of them."""
    width, rows = read_rows(path)
    header, rows = _skip_heading(path, width, rows)
    label, columns, size = _columns(path, header, width, size)
    images, labels = [], []
    for line, cells in rows:
        if cells == header:  # files were joined
            continue
        try:
            if len(cells) != width:
                raise ValueError(f"expected {width} cells, found {len(cells)}")
            if label is not None:
                labels.append(_label(cells[label]))
            images.append(_pixels([cells[column] for column in columns]))
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    pixels = np.stack(images).reshape(-1, *size)
    if pixels.dtype != np.uint8 and pixels.max() > 1:
        pixels /= np.float32(255)
    return pixels, None if label is None else _as_integers(path, labels)
