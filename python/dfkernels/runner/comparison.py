"""Defines ``compare``, which trains some variants on several seeds and makes a table of them."""

import copy
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, Final

import numpy as np
import torch
from torch import nn

from .. import plots
from ..checks import check_integer
from ..checks.declarations import check_names
from ..data.published import catalogue
from ..data.splits.base import BatchOrder, digest_of
from ..files import write_atomically
from ..network import LocalNetwork
from . import run_folder
from .config import RunConfig, open_splits
from .run import Run, resume, train
from .settings import PathLike, TrainKeywords
from .warm_start import open_init

_GIVEN_AGAIN: Final = "data", "val", "callbacks", "progress", "metric", "loss", "optimizer"
Calls = Mapping[tuple[str, int], dict[str, Any]]  # the arguments of `train`, by variant and seed


@dataclass(frozen=True)
class Comparison:
    """Holds the result of :func:`compare`. Printed, it is a Markdown table."""

    score: str
    """This is the key of the last epoch's record that was compared."""
    rows: list[dict[str, Any]]
    """Each has a variant's ``name``, its ``scores`` by seed, their ``mean`` and standard
    ``deviation``, and the mean ``seconds`` of training. ``pandas.DataFrame`` takes them."""
    histories: dict[str, list[list[dict[str, Any]]]] = field(repr=False)

    def __str__(self) -> str:
        def text(name: str) -> str:  # an underscore within a word is no markup
            return re.sub(r"([\\|<*`\[&~]|\b_|_\b)", r"\\\1", " ".join(str(name).split()))

        lines = [["variant", text(self.score), "deviation", "seconds"], ["---", *["---:"] * 3]]
        for row in self.rows:
            spread = "" if row["deviation"] is None else f"{row['deviation']:.4f}"
            lines.append([text(row["name"]), f"{row['mean']:.4f}", spread, f"{row['seconds']:.1f}"])
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def compare(
    data: Any,
    variants: Mapping[str, Mapping[str, Any]],
    *,
    seeds: int | Iterable[int] = 3,
    score: str | None = None,
    out: PathLike | None = None,
    **shared: Any,
) -> Comparison:
    """Trains each variant once for each seed, and returns a table of mean, deviation and time.

    Args:
        data: as for :func:`train`.
        variants: keywords of :func:`train` by name, which win over the ``shared`` ones. A ``model``
            is copied for each run. If it is a function, it builds one from the run's seed.
        seeds: how many, or the seeds themselves.
        score: a key of the history. The default is the first there is of ``accuracy``, ``metric``
            and ``val_loss``. A run that diverges scores NaN.
        out: a folder for the runs. The same call then goes on where it was stopped, and trains
            only the variants and seeds that are new or changed.
    """
    seeds = list(seeds if isinstance(seeds, Iterable) else range(check_integer("seeds", seeds, 1)))
    if not (seeds and isinstance(variants, Mapping) and variants):
        raise ValueError("compare needs seeds, and variants such as {'greedy': {'window': 1}}")
    for name, each in variants.items():  # before hours are spent on the first
        check_names(TrainKeywords, {**shared, **each})
        if {"seed", "out"} & {*shared, *each}:
            raise ValueError(f"the variant {name!r} cannot have its own seed or out")
    turns = product(seeds, variants.items())  # so that a machine's drift favours no variant
    calls = {(k, seed): {"data": data, **shared, **each, "seed": seed} for seed, (k, each) in turns}
    root, runs = Path(out).expanduser() if out else None, {name: list[Run]() for name in variants}
    with _folders(calls, root) as folders:
        for (name, seed), given in calls.items():
            try:
                run = _trial(given | _model_of(given), folders.get((name, seed)))
            except FloatingPointError as error:
                print(f"{name!r} has diverged with seed {seed}: {error}", file=sys.stderr)
                run = Run(None, [], None, "")
            for last in run.history[-1:]:
                score = score or next(filter(last.__contains__, ("accuracy", "metric")), "val_loss")
                if not isinstance(last.get(score), int | float):
                    raise ValueError(f"{name!r} has no {score}: give val, or a score of {[*last]}")
            runs[name].append(Run(None, run.history, None, "", seconds=run.seconds))
    rows = [_row(name, each, score or "") for name, each in runs.items()]
    table = Comparison(score or "score", rows, {k: [r.history for r in runs[k]] for k in runs})
    if root:
        write_atomically(root / "comparison.md", f"{table}\n".encode(errors="replace"))
        with suppress(ImportError):
            plots.plot_comparison(table, root / "comparison.png")
    return table


def _row(name: str, runs: list[Run], score: str) -> dict[str, Any]:
    scores = [run.history[-1][score] if run.history else math.nan for run in runs]
    spread = float(np.std(scores, ddof=1)) if len(scores) > 1 else None
    found = {"scores": scores, "mean": float(np.mean(scores)), "deviation": spread}
    return {"name": name, **found, "seconds": float(np.mean([run.seconds for run in runs]))}


def _model_of(given: Mapping[str, Any]) -> dict[str, Any]:
    if (model := given.get("model")) is None:
        return {}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(given["seed"])
        return {"model": copy.deepcopy(model) if isinstance(model, nn.Module) else model()}


def _trial(given: dict[str, Any], folder: Path | None) -> Run:
    if not (folder and (folder / run_folder.SETTINGS).exists()):
        return train(out=folder, **given)
    again: dict[str, Any] = {key: given[key] for key in _GIVEN_AGAIN if key in given}
    again = {k: v for k, v in again.items() if k in ("data", "val") or not isinstance(v, str)}
    if isinstance(model := given.get("model"), LocalNetwork):
        again |= {"blocks": model.blocks, "heads": model.heads}
    return resume(folder, **again)


@contextmanager
def _folders(calls: Calls, root: Path | None) -> Iterator[dict[Any, Path]]:
    """Names each run's folder by a hash of all its arguments. Training may change those, as it does
    a callback's counter, so the hash that they have afterwards finds the folder too."""
    if root is None:
        yield {}
        return
    path, folders = root / "aliases.json", {}
    aliases = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    before = {call: aliases.get(each, each) for call, each in _hashes(calls, say=True).items()}
    for name, seed in calls:
        stem = re.sub(r"[^\w-]+", "_", str(name))[:40] + f"-seed{seed}"
        known = (name, seed) in before and root / f"{stem}-{before[name, seed]}"
        folders[name, seed] = known or run_folder.new_folder(root, stem)
    try:
        yield folders
    finally:
        after = {each: before[call] for call, each in _hashes(calls).items() if call in before}
        write_atomically(path, json.dumps(aliases | after).encode())


def _hashes(calls: Calls, say: bool = False) -> dict[Any, str]:
    from ..digests import digest  # a run that keeps no study needs no joblib

    found, known = {}, dict[Any, str]()
    for (name, seed), given in calls.items():
        places = {key: (key, id(each), key == "model" and seed) for key, each in given.items()}
        if _is_path(given["data"]) or _is_path(given.get("val")):
            places["files"] = "files", id(name), False
        try:
            for key in sorted(places.keys() - {"progress"}):
                known[places[key]] = known.get(places[key]) or digest(_value_of(key, given))
        except Exception as error:  # whatever pickling a user's object raises
            if say:
                why = f"its {key} cannot be hashed ({error})"
                print(f"{name!r} is trained anew with seed {seed}, since {why}", file=sys.stderr)
            continue
        parts = sorted((key, known[each]) for key, each in places.items() if key != "progress")
        found[name, seed] = digest(parts)[:16]
    return found


def _value_of(key: str, given: Mapping[str, Any]) -> Any:
    """Opens what is given by a path or by a function that builds it."""
    if key == "files":
        splits = filter(None, open_splits(RunConfig.of({**given, **_model_of(given)})))
        return [(x.names, [*map(digest_of, x.batches(BatchOrder(256)))]) for x in splits]
    if key == "init" and given[key] is not None:
        return open_init(given[key])
    if key in ("data", "val") and _is_path(given[key]):
        return None
    return _model_of(given) if key == "model" else given[key]


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and not catalogue.canonical(data)
