"""Splits a CSV file into cells, however a spreadsheet saved it."""

import codecs
import csv
import statistics
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Final

Row = tuple[int, list[str]]  # the line's number, and its cells

_MARKS: Final = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts as UTF-16's does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS: Final = "\t;|,"  # the comma last, since beside the others it is a decimal mark
_BLANKS: Final = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text: save it as CSV")
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _split(path: Path, delimiter: str) -> Iterator[Row]:
    # Bytes of a legacy code page do no harm in a title. In a label, the caller refuses them.
    with path.open(encoding=_encoding(path), errors="surrogateescape", newline="") as file:
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        try:
            for raw in reader:
                cells = [cell.strip(_BLANKS) for cell in raw]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield reader.line_num, cells
        except (csv.Error, UnicodeError) as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}") from None


def read_rows(path: Path) -> tuple[int, Iterator[Row]]:
    """The number of columns, and the rows that are not blank."""
    failure = ValueError(f"{path} has no rows of a label and pixels, with , ; | or tabs between")
    for delimiter in _DELIMITERS:
        try:
            widths = [len(cells) for _, cells in islice(_split(path, delimiter), 64)]
        except ValueError as error:  # as when a whole line is one overlong cell
            failure = error
            continue
        if wide := [width for width in widths if width > 3]:
            return statistics.median_high(wide), _split(path, delimiter)
    raise failure
