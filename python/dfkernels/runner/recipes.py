"""Holds the named sets of settings. ``docs/recipes.md`` describes each."""

import warnings
from collections.abc import Mapping
from typing import Any, Final

from ..checks import check_choice
from ..data.splits.base import Split
from ..method.architecture import DEFAULT_FORM, DEFAULT_LAYERS, FORMS, make_architecture
from ..method.layers import parse
from ..method.step_options import NO_CASCADE
from ..network import whitening
from .fast import FIXED, fast, may_flip
from .fast import FOR_FEATURES as FOR_FEATURES

Values = dict[str, Any]
EPOCHS: Final = 3  # of a run with no recipe

_TUNED: Final[Values] = {
    **{"optimizer": "muon", "batch_size": 64, "group_size": 64, "warmup": 0.05},
    **{"schedule": "linear", "shortcuts": True, "whiten": True},
}
# This is the paper's method: every layer learns, from its own loss and from the next layer's.
_PAPERS: Final = _TUNED | {"margin": 0.4}
# Carriers show the label from the first step, so all negatives can come early.
_EAGER: Final = _PAPERS | {"ramp": 0.1}
_MIRRORED: Final[Values] = {"flip": "alternate", "mirror": True}

EMBEDDED: Final[dict[str, Values]] = {
    "embedded": _TUNED | {"block_size": 2},
    # The paper does not give its widths. These have the arithmetic of its nearest relative's.
    "paper": _EAGER
    | {"layers": "64,128p,256,256p,256,512p,512,512,512,512", "epochs": 100, "batch_size": 128}
    | {"weight_decay": 0.01, "crop_padding": "reflect"},
    "mnist": _PAPERS
    | {"layers": "32p,64p,96,96p,128,128", "epochs": 12, "crop": 2, "cascade": (2, 3)}
    | {"batch_size": 256, "group_size": 256, "lr": 6e-3, "weight_decay": 0.03}
    | {"margin": 1.5, "embedding_lr_scale": 1.0, "ramp": 0.03},
    "fashion-mnist": _EAGER
    | _MIRRORED
    | {"layers": "80p,160p,256,256p,320,320", "epochs": 9, "cascade": (2, 3), "crop": 1},
    "fashion-mnist-feedback": _EAGER
    | _MIRRORED
    | {"rule": "df-r", "layers": "64p,128p,192,192p,256,256", "epochs": 18, "cascade": (2, 3)}
    | {"crop": 1},
    "cifar10-feedback": _EAGER
    | _MIRRORED
    | {"rule": "df-r", "layers": "64p,128p,256,256p,384,384", "epochs": 18, "cascade": (2, 3)}
    | {"crop": 2, "crop_padding": "reflect"},
    "svhn": _PAPERS | {"layers": "32p,64p,128,128", "epochs": 10, "crop": 2},
    "cifar10": _EAGER
    | _MIRRORED
    | {"layers": "64p,128p,256,256p,384,384,256,256,256,256", "epochs": 24, "cascade": (2, 3)}
    | {"batch_size": 128, "crop": 2, "crop_padding": "reflect"},
    # The first layer has a frozen carrier for each class, and a large group holds most classes.
    "cifar100": _PAPERS
    | _MIRRORED
    | {"layers": "128p,192p,320,320p,384", "freeze": 1, "epochs": 23, "cascade": (2, 3)}
    | {"batch_size": 256, "group_size": 256, "lr": 6e-3, "ramp": 0.1}
    | {"crop": 2, "crop_padding": "reflect"},
    "imagenette": _PAPERS
    | _MIRRORED
    | {"layers": "48p,96p,128p,192p,192,192", "epochs": 21, "cascade": (2, 3), "ramp": 0.2}
    | {"image_size": 64, "crop": 6, "crop_padding": "reflect"},
}
# Each of these is passed to the fast recipe, whose rule chooses the rest.
ANCHORED: Final[dict[str, Values]] = {
    "fast": {},
    "mnist": {"epochs": 6},
    "fashion-mnist": {"epochs": 10},
    "svhn": {"epochs": 8},
    "cifar10": {"epochs": 13},
    "cifar100": {"epochs": 7},
    "imagenette": {"epochs": 40, "image_size": 64},
}
# Without a recipe, a GPU takes batches and groups that fill its tiles, at a rate to match. In a run
# that sees fewer images than this, those would leave too few steps.
GPU_IMAGES: Final = 100_000
_LARGE: Final[Values] = {"batch_size": 128, "group_size": 64, "schedule": "linear"}
ON_GPU: Final[dict[str, Values]] = {
    "embedded": _LARGE | {"lr": 8e-3, "warmup": 0.05},
    "anchored": _LARGE | {"optimizer": "muon"},  # with half as many steps, Adam loses 0.6 points
}
NAMES: Final = tuple(ANCHORED | EMBEDDED)
_NEVER_RUN: Final = {
    "embedded": ("svhn", "paper"),
    "anchored": ("svhn", "paper", "imagenette", "fashion-mnist-feedback", "cifar10-feedback"),
}


def form_of(given: Mapping[str, Any], recipe: str | None) -> str:
    usual = "anchored" if recipe == "fast" or given.get("features") else DEFAULT_FORM
    return check_choice("form", given.get("form", usual), FORMS)


def values_of(
    recipe: str | None, given: Mapping[str, Any], data: Split | None, on_gpu: bool = False
) -> Values:
    """Returns what the recipe chooses, beside what the caller has ``given``.

    Before the ``data`` is open, the fast recipe has only those settings that do not depend on it.
    """
    if recipe is None:
        if not (on_gpu and data) or data.is_loader or "batch_size" in given:
            return {}
        seen = data.size() * given.get("epochs", EPOCHS)
        return ON_GPU[form_of(given, recipe)] if seen >= GPU_IMAGES else {}
    check_choice("recipe", recipe, NAMES)
    if recipe == "fast" or (form_of(given, recipe) == "anchored" and recipe in ANCHORED):
        chosen = fast(ANCHORED[recipe] | dict(given), data, on_gpu) if data else FIXED
        return chosen | ANCHORED[recipe]
    chosen = dict(EMBEDDED[recipe])
    if data:
        layers = given.get("layers", chosen.get("layers", DEFAULT_LAYERS))
        classes = max(2, given.get("num_classes") or len(data.names))
        shape = data.input_shape[:: 2 if given.get("signal") else 1]
        architecture = make_architecture(shape, classes, layers)
        if whitening.obstacle(architecture):
            chosen["whiten"] = False
        # Without carriers, a short ramp lets the loss collapse.
        whitens = given.get("whiten", chosen["whiten"])
        frozen = bool(given.get("freeze", chosen.get("freeze")))
        if not (whitens and whitening.has_room_for_carriers(architecture, frozen)):
            chosen.pop("ramp", None)
        if recipe == "paper":
            flipping = given["flip"] if "flip" in given else len(shape) == 3 and may_flip(data)
            chosen |= _MIRRORED if flipping else {}
            chosen["crop"] = min(shape[1:]) // (8 if flipping else 14)
    depth = len(parse(given.get("layers", chosen.get("layers", DEFAULT_LAYERS))))
    if depth == 1 or not given.get("whiten", chosen["whiten"]):  # it would be random, or alone
        chosen.pop("freeze", None)
    refuses = any(given.get(name) == value for name, value in NO_CASCADE.items())
    if depth <= 2 or refuses or given.keys() & {"block_size", "loss", "model"}:
        chosen.pop("cascade", None)
    return chosen


def warn_if_never_run(given: Mapping[str, Any], recipe: str | None) -> None:
    if recipe in _NEVER_RUN[form := form_of(given, recipe)]:
        warnings.warn(
            f"recipe={recipe!r} has never been run in the {form} form: it is only a starting point",
            stacklevel=4,
        )
