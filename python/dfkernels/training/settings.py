"""Turns the keywords of ``train`` into the checked settings of a run and options of its steps.

A value comes from the first of these that has it: the caller, the recipe, the form's defaults, and
the defaults of ``Settings`` and ``Options``. Nothing below ``resolve`` looks at keywords again.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Final

from ..checks import check_choice, check_integer, check_number, check_share
from ..data.augment import PADDINGS
from ..data.splits.base import Split
from ..data.table_options import TableKeywords, TableOptions
from ..method.architecture import (
    DEFAULT_BLOCK_SIZE,
    DEFAULT_FORM,
    DEFAULT_LAYERS,
    check_block_size,
    check_cells,
)
from ..method.step_options import Options, StepKeywords, check_form, make_options, of_form
from . import recipes

# These replace the dataclasses' defaults when `train` runs the anchored form.
ANCHORED_DEFAULTS: Final = {"batch_size": 64, "lr": 3e-3, "warmup": 0.1, "schedule": "linear"}
# A keyword from the caller cancels the recipe's or the form's value for the one that it maps to.
_CANCELS: Final = {
    "warmup_steps": "warmup",
    "warmup": "warmup_steps",
    "block_size": "window",
    "feedback": "window",
}


class TrainKeywords(StepKeywords, TableKeywords, total=False):
    """Lists the fields of ``Settings`` and ``Options`` as keyword arguments of ``train``."""

    epochs: int
    batch_size: int
    layers: str
    decode_layers: Sequence[int] | str | None
    num_classes: int | None
    image_size: int | Sequence[int] | None
    crop: int
    crop_padding: str
    flip: bool | str
    checkpoint_seconds: float
    ramp: float
    form: str
    cells: int | None
    block_size: int | Sequence[int]
    shortcuts: bool | None
    mirror: bool
    warmup: float
    whiten: bool


@dataclass(frozen=True)
class Settings(TableOptions):
    """See :func:`dfkernels.train` for what each setting means."""

    epochs: int = 3
    batch_size: int = 16
    layers: str = DEFAULT_LAYERS
    decode_layers: Sequence[int] | str | None = None
    num_classes: int | None = None
    image_size: tuple[int, int] | None = None
    crop: int = 0
    flip: bool | str = False
    checkpoint_seconds: float = 60.0
    ramp: float = 0.5
    form: str = DEFAULT_FORM
    cells: int | None = None
    block_size: int | Sequence[int] = DEFAULT_BLOCK_SIZE
    shortcuts: bool | None = None
    mirror: bool = False
    warmup: float = 0.0
    whiten: bool = False
    crop_padding: str = "zeros"

    def __post_init__(self) -> None:
        super().__post_init__()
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
        check_choice("crop_padding", self.crop_padding, PADDINGS)
        if not isinstance(self.flip, bool) and self.flip != "alternate":
            raise TypeError(f"flip must be True, False or 'alternate', found {self.flip!r}")
        for name in ("mirror", "whiten"):
            if not isinstance(flag := getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, found {flag!r}")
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
        """Returns the settings that say how to read a table."""
        return {field.name: getattr(self, field.name) for field in fields(TableOptions)}


def merge(given: Mapping[str, Any], recipe: str | None, data: Split | None) -> dict[str, Any]:
    """Returns the caller's keywords, completed from the recipe and the form's defaults."""
    form = recipes.form_of(given, recipe)
    defaults = ANCHORED_DEFAULTS if form == "anchored" else {}
    chosen = of_form(defaults | recipes.values_of(recipe, given, data), form)
    for name in given.keys() & _CANCELS.keys():
        chosen.pop(_CANCELS[name], None)
    if given.get("loss", "softmax") != "softmax":
        chosen.pop("smoothing", None)
    return {**chosen, **given}


def resolve(
    given: Mapping[str, Any],
    recipe: str | None = None,
    data: Split | None = None,
    other_names: Sequence[str] = (),
) -> tuple[Settings, Options]:
    """Merges and checks the keywords. ``other_names`` are also suggested for a misspelt one."""
    given = merge(given, recipe, data)
    names = [field.name for field in fields(Settings)]
    rest = {name: value for name, value in given.items() if name not in names}
    settings = Settings(**{name: given[name] for name in names if name in given})
    check_form(given, settings.form)
    return settings, make_options(rest, settings.form, (*other_names, *names))
