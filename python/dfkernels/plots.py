"""Draws pictures of a run. It needs the ``plots`` extra."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from .extras import require

__all__ = ["plot_history"]


def plot_history(
    history: Sequence[Mapping[str, Any]], path: str | os.PathLike[str] | None = None
) -> Any:
    """Plots loss and accuracy by epoch, and accuracy and separation of goodness by layer.

    Returns a matplotlib Figure, and saves it if there is a ``path``.
    """
    if not history:
        raise ValueError("the history is empty")
    by_layer = {"layer_accuracy": "accuracy", "separation": "true less best wrong goodness"}
    if not history[-1].get("layer_accuracy"):
        by_layer = {}
    size = 8, 6 if by_layer else 3
    figure = require("matplotlib.figure", "plots").Figure(figsize=size, layout="constrained")
    panels = figure.subplots(2 if by_layer else 1, 2).flatten()
    epochs = [record["epoch"] for record in history]

    def series(name: str) -> list[float]:
        return [record[name] for record in history]

    panels[0].plot(epochs, series("loss"), marker=".")
    panels[0].set(xlabel="epoch", ylabel="training loss")
    for name, label in (("train_accuracy", "training"), ("accuracy", "held out")):
        if name in history[-1]:
            panels[1].plot(epochs, series(name), marker=".", label=label)
    panels[1].set(xlabel="epoch", ylabel="accuracy")
    panels[1].legend()
    shown = history[:: -max(1, -(-len(history) // 4))][::-1]  # the last, and a few before it
    for panel, (name, label) in zip(panels[2:], by_layer.items(), strict=True):
        for record in shown:
            panel.plot(record[name], marker=".", label=f"epoch {record['epoch']}")
        panel.set(xlabel="layer", ylabel=f"{label}, held out")
        panel.legend()
    for panel in panels:
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if path is not None:
        figure.savefig(path, dpi=100)
    return figure
