"""Holds the options that say how to read a table or a sample, where the data leaves it unclear."""

import codecs
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from ..checks import check_integer
from ..checks.declarations import DATA, TABLES, Checked
from ..checks.doubts import check_allowed

# These are the usual names of a column or a key, with the likeliest first.
LABEL_NAMES: Final = ("label", "labels", "fine_label", "class", "target", "category", "digit", "y")
IMAGE_NAMES: Final = ("image", "img", "pixel_values", "images", "pixels", "x")
SPLIT_NAMES: Final = ("usage", "split", "set", "subset")
INDEX_NAMES: Final = ("", "id", "index", "imageid", "image_id", "unnamed: 0")


def warn_of_columns(source: object, unused: Sequence[Any]) -> None:
    if names := [name for name in unused if str(name).lower() not in INDEX_NAMES]:
        warnings.warn(
            f"{source}: the columns {names} are left out. If one has the labels or marks the "
            "held-out rows, give label_column or split_column",
            stacklevel=2,
        )


def _column(help: str) -> Any:
    def column(text: str) -> str | int:
        return int(text) if text.removeprefix("-").isdecimal() else text

    def check(name: str, value: Any) -> str | int:
        return value if isinstance(value, str) else check_integer(name, value, -(2**31))

    return TABLES(None, help, check=check, parse=column)


def _check_encoding(name: str, value: str) -> str:
    try:
        codecs.lookup(value or "utf-8")
    except LookupError:
        raise ValueError(f"unknown {name} {value!r}") from None
    return value


@dataclass(frozen=True, kw_only=True)
class TableOptions(Checked):
    label_column: str | int | None = _column(
        "The column, or key of a sample, with the labels: a name, a number from 0, or -1."
    )
    split_column: str | int | None = _column(
        "The column that says train, val or test, or true or false under a name such as is_valid."
    )
    encoding: str | None = TABLES(
        None, "The code page of a table that is not Unicode, as 'cp1252'.", check=_check_encoding
    )
    channel_order: str | None = TABLES(
        None,
        "The order of channels in a flat row or a signal: 'planar' if each channel comes whole, as "
        "in (rows, channels, length), or 'interleaved', as in (rows, length, channels).",
        choices=("planar", "interleaved"),
    )
    spellings: str | None = DATA(
        None,
        "Whether to 'join' or 'keep' labels that differ only in case or in a final dot.",
        choices=("join", "keep"),
    )
    allow: str | Sequence[str] = DATA(
        (),
        "The kinds of doubtful data to accept, such as 'crop'. A refusal names its kind.",
        check=check_allowed,
    )

    def find(self, kind: str, source: object, names: Sequence[str], width: int) -> int | None:
        """Returns the column of the "label" or the "split": the one asked for, or so named."""
        names, asked = [name.lower() for name in names], getattr(self, f"{kind}_column")
        if isinstance(asked, str) and asked.lower() in names:
            return names.index(asked.lower())
        if isinstance(asked, int) and -width <= asked < width:
            return asked % width
        if asked is not None:
            some = ", ".join(names if len(names) < 9 else [*names[:4], "...", *names[-4:]])
            raise ValueError(f"{source} has no {kind}_column={asked!r} among its {width}: {some}")
        usual = LABEL_NAMES if kind == "label" else SPLIT_NAMES
        found = [index for index, name in enumerate(names) if name in usual]
        if len(found) > 1 and kind == "label":
            which = " and ".join(repr(names[index]) for index in found)
            raise ValueError(f"{source} has several label columns, {which}: give label_column")
        return found[0] if found else None

    def check_label(self, source: object, label: Any, others: Sequence[Any]) -> None:
        """Takes the names of the label's column, if one was found, and of those beside it."""
        if label is None and len(others) > 1:
            raise ValueError(
                f"{source}: give label_column, to say which of {others[:8]} has the labels"
            )
        beside = (str(each).lower() for each in others)
        if self.label_column is None and label in ("y", "Y") and "x" in beside:
            raise ValueError(
                f"{source}: its x and y look like coordinates. Give label_column, to say which of "
                f"{[*others[:8], label]} has the labels"
            )


@dataclass(frozen=True)
class Reading(TableOptions):
    """Is all that a reader is told: the kind of input, its shape, and the held-out split that is
    wanted. Without a ``split``, that is the first kind that there is."""

    shape: Any = None  # (channels, height, width), if a network or earlier rows have fixed it
    size: Any = None  # (height, width), which follows from any shape
    split: str | None = None
    signal: bool | None = None
    features: bool = False
    pixels: bool = True  # integers are divided by their full scale, and are not plain numbers
    columns: Sequence[str] = ()  # the features' names, if a network or an earlier table has them
    used: set[str] = field(default_factory=set)  # readers add the files that they take

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "size", self.shape[1:] if self.shape else self.size)

    @property
    def are_images(self) -> bool:
        return not (self.signal or self.features)
