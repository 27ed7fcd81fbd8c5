"""Runs every row of the accuracy table at a size for a GPU. No GPU has run this yet.

Each row has the paper's ten layers, with late pools, and as many epochs as fit one budget of
arithmetic. Greedy learning runs beside DF-R. A row's record is written as soon as it ends.
"""

from dataclasses import replace
from typing import Any, Final

from dfkernels.method.architecture import make_architecture
from dfkernels.method.plan import Plan
from dfkernels.runner.settings import resolve

from ..harness.report import write_json
from .accuracy import ROWS, Row, measure, paper_figures
from .figures import Outcome, compare
from .trials import Bench

# An H100 runs the bare loops at over 370e12 a second, so this is 80 s at a third of that rate.
MULTIPLY_ADDS: Final = 1e16
LAYERS: Final = "128,128p,256,256,256p,512,512,512p,512,512"
NAMES: Final = [name for name in ROWS if name not in ("defaults", "paper")]


def sized(row: Row, shape: tuple[int, int, int], classes: int, images: int) -> Row:
    """Returns a row's recipe with the ten layers. Larger images get one more pool, at the start."""
    ((rule, settings),) = row.runs.items()
    layers = LAYERS.replace("128,", "128p,", shape[1] > 32)
    batch = max(128, settings["batch_size"])
    settings = settings | {"layers": layers, "batch_size": batch, "weight_decay": 0.01}
    plan = Plan(make_architecture(shape, classes, layers), resolve(settings)[1])
    settings["epochs"] = round(MULTIPLY_ADDS / images / sum(map(plan.products_of, plan)))
    greedy = {"greedy": settings | {"window": 1}} if rule == "DF-R" else {}
    return Row(row.data, {rule: settings, **greedy})


def run(bench: Bench) -> Outcome:
    """Runs ``--row``, or else every row."""
    results: dict[str, Any] = {}
    for name in [bench.row] if bench.row in NAMES else NAMES:
        (settings,) = ROWS[name].runs.values()
        split = bench.open(ROWS[name].data, settings.get("image_size"))[0]
        row = sized(ROWS[name], split.input_shape, len(split.names), split.size())
        runs = measure(replace(bench, rules=None), row, bench.seeds or 1)
        record = {"runs": runs, "paper": paper_figures(name)}
        write_json(bench.out / "gpu" / f"accuracy-{name}.json", {"results": record})
        results |= {f"{name}, {k}": [each["accuracy"] for each in v] for k, v in runs.items()}
    return compare("row", results)
