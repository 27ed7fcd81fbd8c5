"""Holds the options that say how to read a table or a sample, where the data leaves it unclear."""

import codecs
from dataclasses import dataclass
from typing import Final, TypedDict

from ..checks import check_choice, check_integer

CHANNEL_ORDERS: Final = ("planar", "interleaved")
# These are the usual names of a column or a key, with the likeliest first.
LABEL_NAMES: Final = ("label", "labels", "fine_label", "class", "target", "category", "digit", "y")
IMAGE_NAMES: Final = ("image", "img", "pixel_values", "images", "pixels", "x")


class TableKeywords(TypedDict, total=False):
    """Lists the fields of ``TableOptions`` as keyword arguments, for editors and type checkers."""

    label_column: str | int | None
    encoding: str | None
    channel_order: str | None


@dataclass(frozen=True)
class TableOptions:
    label_column: str | int | None = None
    encoding: str | None = None
    channel_order: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.label_column, str | None):
            check_integer("label_column", self.label_column, -(2**31))
        if self.channel_order is not None:
            check_choice("channel_order", self.channel_order, CHANNEL_ORDERS)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {self.encoding!r}") from None

    def label_among(self, source: object, names: list[str], width: int) -> int | None:
        """Returns the column that was asked for, or else the one that is named as labels are."""
        names, asked = [name.lower() for name in names], self.label_column
        if isinstance(asked, str) and asked.lower() in names:
            return names.index(asked.lower())
        if isinstance(asked, int) and -width <= asked < width:
            return asked % width
        if asked is not None:
            some = ", ".join(names if len(names) < 9 else [*names[:4], "...", *names[-4:]])
            raise ValueError(f"{source} has no label_column={asked!r} among its {width}: {some}")
        found = [index for index, name in enumerate(names) if name in LABEL_NAMES]
        if len(found) > 1:
            which = " and ".join(repr(names[index]) for index in found)
            raise ValueError(f"{source} has several label columns, {which}: give label_column")
        return found[0] if found else None

    def check_not_coordinate(self, source: object, label: str, unused: list[str]) -> None:
        """Refuses to guess that ``y`` has the labels, if an ``x`` beside it is not the image."""
        if self.label_column is None and label.lower() == "y" and "x" in map(str.lower, unused):
            raise ValueError(
                f"{source}: its x and y look like coordinates. Give label_column, to say which of "
                f"{[*unused[:8], label]} has the labels"
            )


@dataclass(frozen=True)
class Reading(TableOptions):
    """Adds the held-out split that is wanted. Without one, it is the first kind that there is."""

    split: str | None = None
