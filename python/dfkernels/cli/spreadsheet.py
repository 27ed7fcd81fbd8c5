"""Writes a CSV file whose names a spreadsheet leaves as text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Final

from ..files import write_atomically

# What starts with a letter, or as a path does, is safe, unless it reads as a truth value or a date.
_SAFE: Final = re.compile(r"[^\W\d]|\.*/")
_VALUE: Final = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ .,\d]*\d", re.I
)


def as_text(cell: str | float) -> str | float:
    """Prefixes an apostrophe to a name that would be read as a formula, a number or a date."""
    if not isinstance(cell, str) or (_SAFE.match(cell) and not _VALUE.fullmatch(cell)):
        return cell
    return f"'{cell}"


def write_csv(path: Path, rows: Iterable[Sequence[str | float]]) -> None:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(as_text, row) for row in rows)
    write_atomically(path, text.getvalue().encode("utf-8-sig", "backslashreplace"))  # for Excel
