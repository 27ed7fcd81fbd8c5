"""Changes one choice at a time, at a small budget."""

from collections.abc import Mapping
from typing import Any

from .figures import Outcome, compare, compare_runs
from .trials import RULES, Bench


def _ablate(bench: Bench, title: str, variants: Mapping[str, Mapping[str, Any]]) -> Outcome:
    runs = {name: bench.small_trials(**options) for name, options in variants.items()}
    return compare_runs(title, runs)


def negatives(bench: Bench) -> Outcome:
    variants: dict[str, dict[str, Any]] = {f"N = {n}, max": {"negatives": n} for n in (1, 3, 9)}
    return _ablate(bench, "negatives", variants | {"N = 9, mean": {"mining": "mean"}})


def reg(bench: Bench) -> Outcome:
    return _ablate(
        bench, "reg", {f"λ = {value:g}": {"reg": value} for value in (0, 0.002, 0.01, 0.05)}
    )


def losses(bench: Bench) -> Outcome:
    return _ablate(
        bench, "loss", {name: {"loss": name} for name in ("margin", "threshold", "symba")}
    )


def rules(bench: Bench) -> Outcome:
    return _ablate(bench, "rule", RULES)


def cascade(bench: Bench) -> Outcome:
    """Not the paper's: what dropping labels early costs a trained network."""
    images, runs = bench.small_data[1][0], bench.small_trials()
    depths = range(1, min(len(runs[0].model.layers), 4))
    pairs = [None, *((depth, keep) for depth in depths for keep in (2, 3))]
    return compare(
        "cascade",
        {
            str(pair or "exact"): [
                bench.small_accuracy(run.model, images, cascade=pair) for run in runs
            ]
            for pair in pairs
        },
    )


def statistics(bench: Bench) -> Outcome:
    """The default batch is one group, so a larger one shows what the groups cost."""
    kinds: dict[str, Any] = {"ours": {}, "plain batch norm": {"norm": "all", "group_size": None}}
    variants = {
        f"{name}, batch {size}": options | {"batch_size": size}
        for size in (16, 64)
        for name, options in kinds.items()
    }
    return _ablate(bench, "statistics", variants)
