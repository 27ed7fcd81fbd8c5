"""Settings for a ten-layer network on each of the paper's six data sets.

``docs/accuracy.md`` says which have been run.
"""

from collections.abc import Mapping
from typing import Any, Final

from ..checks import check_choice
from ..data.splits import Split
from ..method.architecture import FORMS
from ..method.step_options import of_form
from .fast import FIXED, fast

_COMMON: Final = {"layers": "paper", "lr": 4e-3, "warmup_steps": 200, "weight_decay": 0.02}

RECIPES: Final[dict[str, dict[str, Any]]] = {
    "mnist": {**_COMMON, "epochs": 20, "crop": 2, "margin": 0.1, "weight_decay": 0.05},
    "fashion-mnist": {**_COMMON, "epochs": 40, "crop": 1, "flip": True},
    "svhn": {**_COMMON, "epochs": 40, "crop": 2},
    "cifar10": {**_COMMON, "epochs": 100, "crop": 4, "flip": True},
    "cifar100": {**_COMMON, "epochs": 100, "crop": 4, "flip": True},
    "imagenette": {**_COMMON, "epochs": 100, "crop": 8, "flip": True, "image_size": 64},
}

FAST: Final = "fast"
NAMES: Final = (FAST, *RECIPES)
# Where the anchored form's defaults differ from the embedded form's.
ANCHORED: Final[dict[str, Any]] = {
    "batch_size": 64,
    "lr": 3e-3,
    "warmup": 0.1,
    "schedule": "linear",
}


def complete(given: Mapping[str, Any], recipe: str | None, data: Split | None) -> dict[str, Any]:
    """What is given comes before the recipe, and the recipe before the form's defaults.

    Before the ``data`` is open, the fast recipe has only those settings that do not depend on it.
    """
    chosen: dict[str, Any] = {}
    if recipe is not None:
        check_choice("recipe", recipe, NAMES)
        chosen = RECIPES.get(recipe) or (fast(given, data) if data else FIXED)
    form = given.get("form", chosen.get("form", "embedded"))
    check_choice("form", form, FORMS)
    chosen = of_form((ANCHORED if form == "anchored" else {}) | chosen, form)
    if "warmup_steps" in given:
        chosen.pop("warmup", None)
    if given.get("loss", "softmax") != "softmax":
        chosen.pop("smoothing", None)
    return {**chosen, **given}
