"""The settings of a whole run, beside the ``Options`` of its steps, checked once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ..checks import check_choice, check_integer, check_number, check_share
from ..data.reading import Reading
from ..method.architecture import check_block_size, check_cells
from ..method.step_options import Options, check_form, make_options


@dataclass(frozen=True)
class Settings:
    """See :func:`dfkernels.train` for what each setting means."""

    epochs: int = 3
    batch_size: int = 16
    layers: str = "default"
    decode_layers: Sequence[int] | str | None = None
    num_classes: int | None = None
    image_size: tuple[int, int] | None = None
    crop: int = 0
    flip: bool | str = False
    checkpoint_seconds: float = 60.0
    ramp: float = 0.5
    form: str = "embedded"
    cells: int | None = None
    block_size: int | Sequence[int] = 1
    shortcuts: bool | None = None
    mirror: bool = False
    warmup: float = 0.0
    label_column: str | int | None = None
    encoding: str | None = None
    channel_order: str | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "epochs": check_integer("epochs", self.epochs, 1),
            "batch_size": check_integer("batch_size", self.batch_size, 1),
            "crop": check_integer("crop", self.crop, 0),
            "checkpoint_seconds": check_number("checkpoint_seconds", self.checkpoint_seconds),
            "ramp": check_share("ramp", self.ramp),
            "warmup": check_share("warmup", self.warmup),
            "cells": check_cells(self.form, self.cells),
            "block_size": check_block_size(self.block_size),
        }
        if not isinstance(self.flip, bool) and self.flip != "alternate":
            raise TypeError(f"flip must be True, False or 'alternate', found {self.flip!r}")
        if not isinstance(self.mirror, bool):
            raise TypeError(f"mirror must be True or False, found {self.mirror!r}")
        if not isinstance(self.shortcuts, bool | None):
            raise TypeError(f"shortcuts must be True or False, found {self.shortcuts!r}")
        if self.num_classes is not None:
            checked["num_classes"] = check_integer("num_classes", self.num_classes, 2)
        if (size := self.image_size) is not None:
            sides = tuple(size) if isinstance(size, Iterable) else (size, size)
            if len(sides) != 2:
                raise ValueError(f"image_size must be a side or (height, width), found {size!r}")
            checked["image_size"] = tuple(check_integer("image_size", side, 1) for side in sides)
        if isinstance(self.decode_layers, Iterable) and not isinstance(self.decode_layers, str):
            each = (check_integer("each of decode_layers", i, 0) for i in self.decode_layers)
            checked["decode_layers"] = tuple(each)
        elif self.decode_layers is not None:
            check_choice("decode_layers", self.decode_layers, ["validation"])
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def reading(self) -> dict[str, Any]:
        """Those that say how to read a table."""
        return {field.name: getattr(self, field.name) for field in fields(Reading)}


def make_settings(
    given: Mapping[str, Any], other_names: Sequence[str] = ()
) -> tuple[Settings, Options]:
    names = [field.name for field in fields(Settings)]
    rest = {name: value for name, value in given.items() if name not in names}
    settings = Settings(**{name: given[name] for name in names if name in given})
    check_form(given, settings.form)
    return settings, make_options(rest, settings.form, (*other_names, *names))
