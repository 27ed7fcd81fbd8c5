"""Draws pictures of a run. It needs the ``plots`` extra."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np

from .extras import require

__all__ = ["plot_comparison", "plot_confusion", "plot_history"]
MOST_NAMES: Final = 30  # on an axis
MOST_CELLS: Final = 1024  # likewise; beyond that, neighbouring classes share a cell
_SCORES: Final = {
    "train_accuracy": "training",
    "accuracy": "held out",
    "val_loss": "held-out loss",
    "metric": "metric",
}
_BY_LAYER: Final = {
    "layer_accuracy": "accuracy",
    "separation": "true less best wrong goodness",
    "layer_metric": "metric",
    "layer_val_loss": "loss",
}


def plot_history(
    history: Sequence[Mapping[str, Any]], path: str | os.PathLike[str] | None = None
) -> Any:
    """Plots loss and accuracy by epoch, and accuracy and separation of goodness by layer.

    Returns a matplotlib Figure, and saves it if there is a ``path``.
    """
    if not history:
        raise ValueError("the history is empty")
    by_layer = dict([each for each in _BY_LAYER.items() if history[-1].get(each[0])][:2])
    figure = _figure(8, 6 if by_layer else 3)
    panels = figure.subplots(2 if by_layer else 1, 2).flatten()
    epochs = [record["epoch"] for record in history]

    def series(name: str) -> list[float]:
        return [record.get(name, np.nan) for record in history]

    panels[0].plot(epochs, series("loss"), marker=".")
    panels[0].set(xlabel="epoch", ylabel="training loss")
    for name, label in _SCORES.items():
        if name in history[-1]:
            panels[1].plot(epochs, series(name), marker=".", label=label)
    panels[1].set(xlabel="epoch", ylabel="accuracy" if "train_accuracy" in history[-1] else "")
    if panels[1].lines:
        panels[1].legend()
    shown = history[:: -max(1, -(-len(history) // 4))][::-1]  # the last, and a few before it
    for panel, (name, label) in zip(panels[2:], by_layer.items(), strict=False):
        for record in shown:
            values = np.array(record.get(name, []), float)
            panel.plot(values, marker=".", label=f"epoch {record['epoch']}")
        panel.set(xlabel="layer", ylabel=f"{label}, held out")
        panel.legend()
    for panel in panels[2 + len(by_layer) :]:
        panel.remove()
    for panel in panels:
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return _saved(figure, path)


def plot_comparison(comparison: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """Plots each variant's score by epoch: the mean over its seeds, within their range.

    Returns a matplotlib Figure, and saves it if there is a ``path``.
    """
    figure = _figure(7, 4)
    axes, lines = figure.subplots(), []
    for histories in comparison.histories.values():
        # A run that diverged has no history.
        runs = ([r.get(comparison.score, np.nan) for r in each] for each in histories if each)
        epochs = list(zip(*runs, strict=False))
        x = range(1, len(epochs) + 1)
        lines += axes.plot(x, [*map(np.mean, epochs)], marker=".")
        colour = lines[-1].get_color()
        axes.fill_between(x, [*map(min, epochs)], [*map(max, epochs)], color=colour, alpha=0.2)
    axes.set_xlabel("epoch")
    axes.set_ylabel(_printable(comparison.score), parse_math=False)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    legend = axes.legend(lines, [f" {_printable(name)}" for name in comparison.histories])
    for text in legend.get_texts():
        text.set_parse_math(False)
    return _saved(figure, path)


def plot_confusion(
    confusion: Sequence[Sequence[int]],
    class_names: Sequence[str | int] | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Any:
    """Plots an evaluation's ``confusion``. Each row is shaded by shares, so the diagonal is recall.

    Returns a matplotlib Figure, and saves it if there is a ``path``.
    """
    count = len(confusion)
    names = [str(name) for name in (range(count) if class_names is None else class_names)]
    if not count or {len(names), *map(len, confusion)} != {count}:
        raise ValueError("confusion must be a square matrix, with a row for each of class_names")
    figure = _figure(7, 6)
    axes = figure.subplots()
    starts = np.arange(0, count, step := -(-count // MOST_CELLS))
    cells = np.zeros((len(starts),) * 2)
    for index, row in enumerate(confusion):
        cells[index // step] += np.add.reduceat(np.asarray(row), starts)
    shares, edges = cells / cells.sum(axis=1, keepdims=True).clip(min=1), (-0.5, count - 0.5)
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, extent=(*edges, *edges[::-1]))
    figure.colorbar(image, label="share of the true class")
    axes.set(xlabel="predicted class", ylabel="true class")
    if count <= MOST_NAMES:
        short = [_printable(name)[:20] for name in names]
        axes.set_xticks(range(count), short, rotation=90, parse_math=False)
        axes.set_yticks(range(count), short, parse_math=False)
    for y, row in enumerate(confusion if count <= MOST_NAMES // 2 else ()):
        for x, each in enumerate(row):
            colour = "white" if shares[y][x] > 0.5 else "black"
            axes.text(x, y, each or "", ha="center", va="center", color=colour, fontsize=8)
    return _saved(figure, path)


def _figure(*size: int) -> Any:
    return require("matplotlib.figure", "plots").Figure(figsize=size, layout="constrained")


def _printable(name: object) -> str:
    return " ".join(str(name).encode(errors="replace").decode().split())


def _saved(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    if path is not None:
        with warnings.catch_warnings():  # a name may be in a script that the font lacks
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(path, dpi=100)
    return figure
