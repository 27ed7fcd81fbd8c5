"""Splits a table into cells, however it was saved, and reads the cells that are labels."""

import csv
import io
import re
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Final

from ...checks.doubts import refuse
from ..labels import Label, spelling, whole_number
from ..limits import check_claim
from ..table_options import TableOptions
from .directories import unzipped
from .split_names import TRAINING, by_split, split_kind

Row = tuple[int, list[str]]  # the line's number, and its cells

SUFFIXES: Final = ".csv", ".tsv", ".txt"
_DELIMITERS: Final = "\t;|, "  # beside those before it, a comma is a decimal mark
_LONGEST_LINE: Final = 64 << 20
_NO_LABEL: Final = re.compile(
    r"|nan|[-+]?inf(inity)?|n/?a|null|#.*[!?]|#n/a|(grand |sub)?total", re.I
)
_FLAGS: Final = {"false": 0, "no": 0, "0": 0, "": 0, "true": 1, "yes": 1, "1": 1}
_BLANKS: Final = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"


def is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(SUFFIXES)


def _lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Yields the lines of a file. Undecodable bytes are kept, since they matter only in a label."""
    with unzipped(path) as start:
        total, mark = 0, start.read(4)
    if mark in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is a workbook or an archive, not text: save it as CSV")
    name = encoding or ("utf-16" if mark[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    with unzipped(path) as raw, io.TextIOWrapper(raw, name, "surrogateescape", newline="") as file:
        while line := file.readline(_LONGEST_LINE):
            total = check_claim(path, [total + len(line)], 1)
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"{path} has a line of over {_LONGEST_LINE:,} characters")
            if "\0" in line[:4]:
                raise UnicodeError(f"it is not {name}: give encoding, such as 'utf-16-le'")
            yield line


def _split(path: Path, delimiter: str, encoding: str | None) -> Iterator[Row]:
    reader = csv.reader(_lines(path, encoding), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip(_BLANKS) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells[:1] == ["#"] and delimiter == " ":  # as NumPy writes a header
                del cells[0]
            if cells:
                yield reader.line_num, cells
    except (csv.Error, UnicodeError) as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None


def read_rows(path: Path, reading: TableOptions, least: int) -> tuple[int, Iterator[Row]]:
    """Returns the number of columns, and the rows that are not blank.

    The delimiter is the first that gives most rows enough cells.
    """
    failure = ValueError(f"{path} has no rows of cells, with , ; | tabs or spaces between them")
    for delimiter in _DELIMITERS:
        try:
            widths = [len(row[1]) for row in islice(_split(path, delimiter, reading.encoding), 64)]
        except ValueError as error:  # as when a whole line is one overlong cell
            failure = error
            continue
        wide = [width for width in widths if width >= least]
        if wide and (2 * len(wide) >= len(widths) or min(wide) > 3):
            return statistics.median_high(wide), _split(path, delimiter, reading.encoding)
    raise failure


def plain(cell: str) -> str:
    """Removes the ``="..."`` or the apostrophe that keeps a cell as text in a spreadsheet."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def as_label(cell: str) -> str:
    if _NO_LABEL.fullmatch(text := plain(cell)):
        raise ValueError(f"{cell!r} is not a label")
    return text


def finish_labels(path: Path, labels: list[str], reading: TableOptions) -> Sequence[Label]:
    """Returns the labels as integers if all are whole numbers, and otherwise as text."""
    counts = Counter(labels)
    numbers = {text: whole_number(text) for text in counts}
    words = [text for text, number in numbers.items() if number is None]
    if not words:
        return [numbers[text] or 0 for text in labels]
    if all(counts[text] == 1 for text in words) and len(labels) > 2 * len(words):
        refuse("labels", f"{path}: the labels are integers, except for {words[0]!r}, seen once")
    for text in words:
        if re.search("[\udc80-\udcff]", text):
            raise ValueError(
                f"{path}: the label {text!a} is not in {reading.encoding or 'UTF-8'}: give the "
                "file's encoding, such as 'cp1252'"
            )
    return labels


def rows_by_split(
    path: Path, header: Sequence[str], place: int | None, uses: Sequence[str], only: str | None
) -> list[list[int]]:
    """Returns the training rows and then any held-out rows, by the ``uses`` in one column."""
    column = header[place] if header and place is not None else ""
    words = {use: use if any(uses) else "train" for use in set(uses)}
    if (kind := split_kind(column)) is not None:  # as is_valid, which is true or false
        flags = ("test" if kind == TRAINING else "train"), column
        marks = {use: _FLAGS.get(spelling(use).lower()) for use in words}
        words = {use: use if mark is None else flags[mark] for use, mark in marks.items()}
    training, others = by_split(((words[use], use) for use in words), only)
    if unknown := sorted(use for use in words if split_kind(words[use]) is None):
        raise ValueError(
            f"{path} has the split {unknown[0]!r} in {column!r}: expected train, val or test"
        )
    chosen = [some for some in (training, *others[:1]) if some]
    return [[row for row, use in enumerate(uses) if use in some] for some in chosen]
