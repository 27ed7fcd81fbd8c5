"""The ``dfkernels`` command."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from . import __version__, doctor
from .backends import BackendUnavailableError
from .data.named import NAMES, SAMPLE
from .options import BACKENDS, NORMS, PRECISIONS, RULES
from .training import train


def group_size(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dfkernels", description="Distance-Forward learning on fused kernels."
    )
    parser.add_argument("--version", action="version", version=f"dfkernels {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, action: Any, text: str) -> argparse.ArgumentParser:
        # Flags that are not given stay out of the namespace, so the API's defaults apply.
        sub = commands.add_parser(
            name,
            help=text,
            description=text,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        sub.set_defaults(action=action)
        sub.add_argument(
            "--json", action="store_true", default=False, help="print the result as JSON"
        )
        return sub

    add = command("train", _train, "train a network").add_argument
    add(
        "data", nargs="?", default=SAMPLE, help=f"a path, or one of: {', '.join(NAMES)} (the first)"
    )
    add("--val", help="data to measure on after each epoch (the test split of the data)")
    add("--root", help="the folder in which to look for a named data set")
    add("--layers", help="widths, with p for a pool, as in 32p,64,64p; or default, paper")
    add("--epochs", type=int, help="passes over the data (3)")
    add("--batch-size", type=int, help="images a step (64)")
    add("--rule", choices=RULES, help="exact or random feedback within the window (df-o)")
    add("--window", type=int, help="layers that each loss reaches; 1 is greedy (2)")
    add("--negatives", type=int, help="wrong labels an image (9)")
    add("--margin", type=float, help="the loss's margin (0.1)")
    add("--reg", type=float, help="the penalty on the hardest negative's goodness (0.01)")
    add("--norm", choices=NORMS, help="the rows that give batch norm's statistics (positives)")
    add("--group-size", type=group_size, help="images normalised together, or none for all (16)")
    add("--lr", type=float, help="Adam's peak learning rate (0.004)")
    add("--backend", choices=BACKENDS, help="which kernels run (auto)")
    add("--precision", choices=PRECISIONS, help="of the Triton kernels (fp32)")
    add("--seed", type=int, help="fixes weights, data order and wrong labels (0)")
    add("--quiet", dest="progress", action="store_false", help="show no progress bar")

    command("doctor", _doctor, "show versions and devices, and check each back end")
    return parser


def _train(json_output: bool, **arguments: Any) -> int:
    run = train(**arguments)
    if json_output:
        print(
            json.dumps({"backend": run.backend, "accuracy": run.accuracy, "history": run.history})
        )
    else:
        accuracy = "no validation data" if run.accuracy is None else f"accuracy {run.accuracy:.2%}"
        print(f"trained on the {run.backend} back end: {accuracy}")
    return 0


def _doctor(json_output: bool) -> int:
    report = doctor.examine()
    print(json.dumps(report) if json_output else doctor.describe(report))
    return 0 if report["ok"] else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if a run or a check failed, 2 for bad input, 130 on Ctrl-C."""
    arguments = vars(_parser().parse_args(argv))
    action, json_output = arguments.pop("action"), arguments.pop("json")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            return int(action(json_output, **arguments))
    except (ValueError, TypeError, OSError, BackendUnavailableError, FloatingPointError) as error:
        print(f"dfkernels: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FloatingPointError) else 2
    except KeyboardInterrupt:
        print("dfkernels: interrupted", file=sys.stderr)
        return 130
