"""Holds the named sets of settings. ``docs/recipes.md`` describes each."""

import warnings
from collections.abc import Mapping
from typing import Any, Final

import torch

from ..backends import training_device
from ..checks import check_choice
from ..data.splits.base import Split
from ..method.architecture import DEFAULT_FORM, DEFAULT_LAYERS, FORMS, make_architecture
from ..method.step_options import Options
from . import whitening
from .fast import FIXED, fast

Values = dict[str, Any]

_TEN_LAYERS: Final[Values] = {
    "layers": "paper",
    "lr": 4e-3,
    "warmup_steps": 200,
    "weight_decay": 0.02,
}
# A wider window is more accurate, and once there are many epochs a larger batch is no less so.
_LONG: Final = _TEN_LAYERS | {"window": 3, "batch_size": 64, "group_size": 64, "lr": 8e-3}
_FIVE_LAYERS: Final = _LONG | {"layers": "32p,64p,96,96,96", "decode_layers": (3, 4), "flip": True}

EMBEDDED: Final[dict[str, Values]] = {
    "embedded": {
        **{"optimizer": "muon", "batch_size": 64, "group_size": 64, "warmup": 0.05},
        **{"schedule": "linear", "block_size": 2, "shortcuts": True, "precision": "auto"},
        **{"whiten": True, "freeze": 1},
    },
    "mnist": _LONG
    | {"layers": "32p,64p,64,64,64", "epochs": 18, "crop": 2, "margin": 0.1, "weight_decay": 0.05},
    "fashion-mnist": _FIVE_LAYERS | {"epochs": 26},
    "svhn": _TEN_LAYERS | {"epochs": 40, "crop": 2},
    "cifar10": _FIVE_LAYERS | {"epochs": 50, "crop": 2, "margin": 0.6},
    "cifar100": _TEN_LAYERS | {"epochs": 100, "crop": 4, "flip": True},
    "imagenette": _TEN_LAYERS | {"epochs": 100, "crop": 8, "flip": True, "image_size": 64},
}
# Each of these is passed to the fast recipe, whose rule chooses the rest.
ANCHORED: Final[dict[str, Values]] = {
    "fast": {},
    "mnist": {"epochs": 6},
    "fashion-mnist": {"epochs": 10},
    "svhn": {"epochs": 8},
    "cifar10": {"epochs": 11},
    "cifar100": {"epochs": 7},
    "imagenette": {"epochs": 40, "image_size": 64},
}
NAMES: Final = tuple(ANCHORED | EMBEDDED)
_NEVER_RUN: Final = {
    "embedded": ("svhn", "cifar100", "imagenette"),
    "anchored": ("svhn", "imagenette"),
}


def form_of(given: Mapping[str, Any], recipe: str | None) -> str:
    form = given.get("form", "anchored" if recipe == "fast" else DEFAULT_FORM)
    check_choice("form", form, FORMS)
    return str(form)


def values_of(recipe: str | None, given: Mapping[str, Any], data: Split | None) -> Values:
    """Returns what the recipe chooses, beside what the caller has ``given``.

    Before the ``data`` is open, the fast recipe has only those settings that do not depend on it.
    """
    if recipe is None:
        return {}
    check_choice("recipe", recipe, NAMES)
    if recipe == "fast" or (form_of(given, recipe) == "anchored" and recipe in ANCHORED):
        device = training_device(given.get("backend", Options.backend), torch.device("cpu"))
        chosen = fast(ANCHORED[recipe] | dict(given), data, device.type != "cpu") if data else FIXED
        return chosen | ANCHORED[recipe]
    chosen = dict(EMBEDDED[recipe])
    if given.keys() & {"layers", "block_size"}:  # the recipe names layers that may not be there
        chosen.pop("decode_layers", None)
    layers = given.get("layers", chosen.get("layers", DEFAULT_LAYERS))
    if data and whitening.obstacle(make_architecture(data.input_shape, 2, layers)):
        chosen.pop("whiten", None), chosen.pop("freeze", None)
    return chosen


def warn_if_never_run(given: Mapping[str, Any], recipe: str | None) -> None:
    if recipe in _NEVER_RUN[form := form_of(given, recipe)]:
        warnings.warn(
            f"recipe={recipe!r} has never been run in the {form} form: it is only a starting point",
            stacklevel=4,
        )
