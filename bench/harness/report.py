"""Shows the benchmarks' results as Markdown tables, JSON and plots."""

import json
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Final

import torch

import dfkernels
from dfkernels.backends.cpu import library
from dfkernels.files import write_atomically

from .timing import has_bfloat16

RESULTS: Final = Path(__file__).parents[1] / "results"


def processor() -> str:
    """Names the processor. A virtual machine may hide its model, so the family is given too."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    found = re.search(r"cpu family\s*: (\d+)\s+model\s*: (\d+)\s+model name\s*: (.*)", text)
    return f"{found[3]} (family {found[1]}, model {found[2]})" if found else platform.machine()


def describe_machine() -> str:
    """Names the processor, and also any GPU: most benchmarks run on the CPU even beside one."""
    gpu = f"; it also has {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    return (
        f"{processor()}, {torch.get_num_threads()} threads, "
        f"dfkernels on {library.instruction_set()}, "
        f"torch {torch.__version__} on {torch.backends.cpu.get_cpu_capability()}"
        f" {'with' if has_bfloat16() else 'without'} bfloat16{gpu}"
    )


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print()
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def write_json(path: Path, results: Mapping[str, Any]) -> None:
    """Writes results together with the machine and the versions that gave them."""
    versions = {"dfkernels": dfkernels.__version__, "torch": torch.__version__}
    content = {"machine": describe_machine(), "versions": versions, **results}
    write_atomically(path, f"{json.dumps(content, indent=1)}\n".encode())


def report_table(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Prints a table, and writes it as JSON."""
    print_table(header, rows)
    write_json(path, {"rows": [dict(zip(header, row, strict=True)) for row in rows]})


def plot_bars(path: Path, panels: Mapping[str, Mapping[str, float]], unit: str) -> None:
    """Draws one panel of horizontal bars for each entry. The first bar of a panel is ours."""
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
