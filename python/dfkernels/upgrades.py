"""Brings what earlier releases saved up to date. ``docs/files.md`` lists what each format lacks."""

from typing import Any

from .input_stage import InputStage
from .method.architecture import Architecture


def description(saved: dict[str, Any]) -> dict[str, Any]:
    """Takes a file's metadata. An old network goes on warning where a new one refuses."""
    lacking = dict.fromkeys(["temperature", "frozen", "learner"]) | {"allow": "all"}
    preprocessing = {"binary": False, "pixels": True} | saved["preprocessing"]
    return lacking | {"shared": {}, "extra_state": {}} | saved | {"preprocessing": preprocessing}


def run(saved: dict[str, Any]) -> dict[str, Any]:
    """Takes a run's ``settings.json``, and settles what the release guessed."""
    if saved["version"] >= 5:
        return saved
    settings = saved["settings"] | {"allow": "all", "spellings": "join", "features": False}
    settings["signal"] = bool(settings.get("signal"))
    return saved | {"settings": settings}


def network(state: dict[str, Any]) -> dict[str, Any]:
    """Takes the attributes of a pickled network."""
    if "stage" in state:
        return state
    if "_shapes" in state:  # the first release
        shapes = state.pop("_shapes")
        state["architecture"] = Architecture(state["input_shape"], state["num_classes"], shapes)
        state |= {"unit_range": state.pop("_unit_range"), "mirror": False, "binary": False}
    modules = state["_modules"]
    for layer, shape in zip(modules.get("layers", ()), state["architecture"].layers, strict=False):
        vars(layer).setdefault("shape", shape)  # the first three releases had only 3x3 layers
        for name in ("anchors", "offsets"):
            vars(layer)["_parameters"].setdefault(name, None)
    if "blocks" in modules and "heads" not in modules:
        state["heads"] = None
    stage = InputStage(binary=state.pop("binary"), unit_range=state.pop("unit_range"))
    return state | {"stage": stage, "allow": "all"}
