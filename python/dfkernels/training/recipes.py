"""Named sets of settings. ``docs/recipes.md`` gives what each has reached."""

import warnings
from collections.abc import Mapping
from typing import Any, Final

import torch

from ..backends import training_device
from ..checks import check_choice
from ..data.splits import Split
from ..method.architecture import FORMS
from ..method.step_options import of_form
from .fast import FIXED, fast

Values = dict[str, Any]

# Where the anchored form's defaults differ from the embedded form's.
ANCHORED_DEFAULTS: Final[Values] = {
    "batch_size": 64,
    "lr": 3e-3,
    "warmup": 0.1,
    "schedule": "linear",
}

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
    },
    "mnist": _LONG
    | {"layers": "32p,64p,64,64,64", "epochs": 18, "crop": 2, "margin": 0.1, "weight_decay": 0.05},
    "fashion-mnist": _FIVE_LAYERS | {"epochs": 26},
    "svhn": _TEN_LAYERS | {"epochs": 40, "crop": 2},
    "cifar10": _FIVE_LAYERS | {"epochs": 50, "crop": 2, "margin": 0.6},
    "cifar100": _TEN_LAYERS | {"epochs": 100, "crop": 4, "flip": True},
    "imagenette": _TEN_LAYERS | {"epochs": 100, "crop": 8, "flip": True, "image_size": 64},
}
# What each gives to the fast recipe, whose rule does the rest.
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
    form = given.get("form", "anchored" if recipe == "fast" else "embedded")
    check_choice("form", form, FORMS)
    return str(form)


def complete(given: Mapping[str, Any], recipe: str | None, data: Split | None) -> Values:
    """What is given comes before the recipe, and the recipe before the form's defaults.

    Before the ``data`` is open, the fast recipe has only those settings that do not depend on it.
    """
    form, chosen = form_of(given, recipe), Values()
    if recipe is not None:
        check_choice("recipe", recipe, NAMES)
        if recipe == "fast" or (form == "anchored" and recipe in ANCHORED):
            on_gpu = (
                training_device(given.get("backend", "auto"), torch.device("cpu")).type != "cpu"
            )
            chosen = fast(ANCHORED[recipe] | dict(given), data, on_gpu) if data else FIXED
            chosen = chosen | ANCHORED[recipe]
        else:
            chosen = EMBEDDED[recipe]
            if given.keys() & {"layers", "block_size"}:  # it names layers that may not be there
                chosen = {name: each for name, each in chosen.items() if name != "decode_layers"}
    chosen = of_form((ANCHORED_DEFAULTS if form == "anchored" else {}) | chosen, form)
    yielding = {
        "warmup_steps": "warmup",
        "warmup": "warmup_steps",
        "block_size": "window",
        "feedback": "window",
    }
    for name in given.keys() & yielding.keys():
        chosen.pop(yielding[name], None)
    if given.get("loss", "softmax") != "softmax":
        chosen.pop("smoothing", None)
    return {**chosen, **given}


def warn_if_never_run(given: Mapping[str, Any], recipe: str | None) -> None:
    if recipe in _NEVER_RUN[form := form_of(given, recipe)]:
        warnings.warn(
            f"recipe={recipe!r} has never been run in the {form} form: it is only a starting point",
            stacklevel=3,
        )
