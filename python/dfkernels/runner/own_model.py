"""Fits a run to the ``model`` that a user gives, which is trained in place."""

from collections.abc import Mapping
from typing import Any, Final

from torch import nn

from ..checks.declarations import options_of
from ..data.labels import choose_classes
from ..data.splits.base import Split
from ..engines.local.batches import leaves_of
from ..network import Classifier, LocalNetwork, Network
from ..tasks import kind_of
from . import warm_start
from .settings import Settings

_SETTLED: Final = {"layers", "block_size", "shortcuts", "num_classes", "image_size", "whiten"}
_WITH_HEADS: Final = {"epochs", "batch_size", "warmup", "checkpoint_seconds", "allow"}


def settings_of(model: Any, given: Mapping[str, Any], recipe: str | None) -> dict[str, Any]:
    """Returns the caller's keywords together with those that the model fixes, which must agree."""
    if isinstance(model, Network):
        return warm_start.settings_of(model, given, "model")
    if not isinstance(model, LocalNetwork):
        raise TypeError(
            f"model must be a dfkernels.Network or LocalNetwork, found {type(model).__name__}. To "
            "train your own modules, give them to LocalNetwork as its blocks"
        )
    if recipe is not None:
        raise ValueError(f"recipe={recipe!r} is for a Network: give a LocalNetwork its settings")
    kind_of(model).check_keywords(given)
    losses = nn.ModuleList(x for x in leaves_of(given.get("loss")) if isinstance(x, nn.Module))
    if any(each.requires_grad for each in {*losses.parameters()} - {*model.parameters()}):
        raise ValueError("loss has parameters, which train would not step: put them in a head")
    if not kind_of(model).owns_input:
        for name in sorted(given.keys() & options_of(Settings).keys() - _WITH_HEADS):
            raise ValueError(f"{name} is for images and the built-in forms, and not for heads")
        return dict(given)
    fixed: dict[str, Any] = {"form": model.form, "signal": model.architecture.signal}
    if cells := model.architecture.layers[0].cells:
        fixed["cells"] = cells
    for name in sorted(given):
        if name in _SETTLED or given[name] != fixed.get(name, given[name]):
            raise ValueError(f"{name} cannot go with model, which settles it: leave it out")
    return {"mirror": model.mirror, **given, **fixed}


def match_classes(model: Classifier, training: Split) -> None:
    """Makes the labels index the model's classes. If those have no names, the data names them."""
    count, names = model.num_classes, list(model.class_names)
    if names == list(range(count)):
        fits = len(training.names) == count
        names = list(training.names if fits else choose_classes(training.names, count))
    training.relabel(names)
