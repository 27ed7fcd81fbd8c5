"""Defines the callbacks of :func:`dfkernels.train`. With several ranks, only the first
calls them."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from .checks import check_integer, check_number
from .engines.protocol import StepResult
from .extras import require

__all__ = ["Callback", "EarlyStopping", "TensorBoard"]

History = Sequence[Mapping[str, Any]]


class Callback:
    """Is the base class of callbacks. A plain function ``f(model, history)`` acts as
    ``on_epoch``."""

    def on_step(self, step: int, result: StepResult) -> None:
        """Is called after each update. ``step`` counts from 1, and reading ``result`` waits for a
        GPU."""

    def on_epoch(self, model: Any, history: History) -> bool | None:
        """Is called after each epoch, whose record is ``history[-1]``. Return True to end
        the run."""
        return None

    def on_end(self) -> None:
        """Is called when the run ends, in whatever way."""


@dataclass(frozen=True)
class EarlyStopping(Callback):
    """Ends a run once ``patience`` epochs in a row have not beaten the best by ``min_delta``.

    It watches the accuracy or else the loss on the held-out data or, if there is none, the training
    loss. The model keeps the weights of its last epoch.
    """

    patience: int = 3
    min_delta: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "patience", check_integer("patience", self.patience, 1))
        object.__setattr__(self, "min_delta", check_number("min_delta", self.min_delta))

    def on_epoch(self, model: Any, history: History) -> bool:
        scores = [each.get("accuracy", -each.get("val_loss", each["loss"])) for each in history]
        best = 0
        for epoch, score in enumerate(scores):
            if score > scores[best] + self.min_delta:
                best = epoch
        return len(scores) - 1 - best >= self.patience


@dataclass
class TensorBoard(Callback):
    """Writes each epoch's record as scalars. It needs the ``tensorboard`` extra."""

    folder: str | os.PathLike[str]

    def __post_init__(self) -> None:
        self.folder = os.path.abspath(self.folder)
        self._module = require("torch.utils.tensorboard", "tensorboard")

    def on_epoch(self, model: Any, history: History) -> None:
        record = dict(history[-1])
        epoch = record.pop("epoch")
        with self._module.SummaryWriter(self.folder) as writer:
            for name, value in record.items():
                for layer, each in enumerate(value) if isinstance(value, list) else [(None, value)]:
                    if each is not None:
                        tag = name if layer is None else f"{name}/{layer}"
                        writer.add_scalar(tag, each, epoch)


class _Function(Callback):
    def __init__(self, function: Callable[[Any, History], bool | None]) -> None:
        self.function = function

    def on_epoch(self, model: Any, history: History) -> bool | None:
        return self.function(model, history)


_BUILT_IN = {kind.__name__: kind for kind in (EarlyStopping, TensorBoard)}


def as_callbacks(given: Any) -> list[Callback]:
    items = list(given) if isinstance(given, Iterable) else [given]
    for item in items:
        if isinstance(item, type) or not (isinstance(item, Callback) or callable(item)):
            raise TypeError(f"each callback must be a Callback object or a function, not {item!r}")
    return [item if isinstance(item, Callback) else _Function(item) for item in items]


def describe(callbacks: Iterable[Any]) -> list[tuple[str, dict[str, Any]]]:
    """Describes the built-in callbacks among these, so that a resumed run can rebuild them."""
    return [(type(c).__name__, asdict(c)) for c in callbacks if type(c) in _BUILT_IN.values()]


def rebuild(described: Iterable[tuple[str, dict[str, Any]]]) -> list[Callback]:
    return [_BUILT_IN[name](**arguments) for name, arguments in described]
