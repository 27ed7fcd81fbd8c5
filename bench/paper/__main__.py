"""Runs one of the paper's experiments, prints its table, and writes JSON and a plot.

    python -m bench.paper <experiment> [--data DATA] [--out FOLDER]

Every training run has a folder under --out. Finished runs are reused, by other experiments too, and
a run that was stopped is resumed.
"""

import argparse
from dataclasses import fields
from pathlib import Path

from ..harness.report import RESULTS, write_json
from . import ablations, accuracy, alignment, cascade, critical_path, gpu_table, ladder, robustness
from .trials import Bench

EXPERIMENTS = {
    "accuracy": accuracy.table,
    "gpu-table": gpu_table.run,
    "depth": accuracy.by_depth,
    "negatives": ablations.negatives,
    "reg": ablations.reg,
    "losses": ablations.losses,
    "rules": ablations.rules,
    "alignment": alignment.run,
    "statistics": ablations.statistics,
    "cascade": ablations.cascade,
    "cascade-speed": cascade.speed,
    "cascade-accuracy": cascade.accuracy,
    "ladder": ladder.run,
    "mismatch": robustness.mismatch,
    "sensors": robustness.sensors,
    "quantisation": robustness.quantisation,
    "critical-path": critical_path.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m bench.paper",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("experiments", nargs="+", choices=EXPERIMENTS)
    parser.add_argument("--data", help="a name or a path, in place of the experiment's own data")
    parser.add_argument("--root", help="where to look for a named data set")
    parser.add_argument(
        "--row",
        choices=accuracy.ROWS,
        default="defaults",
        help="of the accuracy table, or a ladder",
    )
    parser.add_argument("--rules", nargs="+", help="of that row or of alignment, in place of all")
    parser.add_argument("--epochs", type=int, help="of that row, in place of its recipe's")
    parser.add_argument("--seeds", type=int, help="runs of each set-up (3; accuracy and depth: 1)")
    parser.add_argument("--out", type=Path, default=RESULTS / "paper")
    arguments = parser.parse_args()
    bench = Bench(**{field.name: getattr(arguments, field.name) for field in fields(Bench)})
    for name in arguments.experiments:
        stem = f"{name}-{bench.row}" if name in ("accuracy", "depth") else name
        results, figure = EXPERIMENTS[name](bench)
        write_json(bench.out / f"{stem}.json", {"results": results})
        figure.savefig(bench.out / f"{stem}.png", dpi=90)


if __name__ == "__main__":
    main()
