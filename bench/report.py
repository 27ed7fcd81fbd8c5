"""How benchmarks show their results: Markdown tables, JSON and plots."""

import json
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from dfkernels.backends.cpu import library
from dfkernels.files import write_atomically


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {torch.get_num_threads()} threads, "
        f"dfkernels on {library.instruction_set()}, "
        f"torch {torch.__version__} on {torch.backends.cpu.get_cpu_capability()}"
    )


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print()
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def write_json(path: Path, results: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps(results, indent=1).encode())


def plot_bars(path: Path, panels: Mapping[str, Mapping[str, float]], unit: str) -> None:
    """One panel of horizontal bars for each entry. The first bar of a panel is ours."""
    from matplotlib.figure import Figure

    heights = [len(bars) + 1 for bars in panels.values()]
    figure = Figure(
        figsize=(7.5, 0.28 * sum(heights) + 0.4 * len(panels) + 0.4), layout="constrained"
    )
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for (axes,), (title, bars) in zip(grid, panels.items(), strict=True):
        colours = ["tab:blue"] + ["silver"] * (len(bars) - 1)
        drawn = axes.barh(list(bars), list(bars.values()), color=colours)
        axes.bar_label(drawn, fmt=lambda value: f"{value:,.{0 if value >= 100 else 1}f}", padding=3)
        axes.set_title(f"{title}: {unit}", loc="left", fontsize=10)
        axes.invert_yaxis()
        axes.set_xticks([])
        axes.margins(x=0.1)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=100)
