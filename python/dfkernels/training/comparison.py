"""Defines ``compare``, which trains some variants on several seeds and makes a table of them."""

import copy
import hashlib
import json
import re
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..checks import check_integer
from ..checks.declarations import check_names
from ..files import write_atomically
from ..network import LocalNetwork, as_saved, has_heads
from . import run_folder
from .run import Run, resume, train
from .settings import PathLike, TrainKeywords

_GIVEN_AGAIN = "val", "callbacks", "progress", "metric"  # to `resume`, and so are functions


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
        lines = [["variant", self.score, "deviation", "seconds"], ["---", *["---:"] * 3]]
        for row in self.rows:
            name = re.sub(r"([\\|<*_`\[])", r"\\\1", " ".join(str(row["name"]).split()))
            deviation = "" if row["deviation"] is None else f"{row['deviation']:.4f}"
            lines.append([name, f"{row['mean']:.4f}", deviation, f"{row['seconds']:.1f}"])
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
            and ``val_loss``.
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
    histories: dict[str, list[Any]] = {name: [] for name in variants}
    seconds = dict.fromkeys(variants, 0.0)
    for seed in seeds:  # in turns, so that a machine's drift favours no variant
        for name, each in variants.items():
            run = _trial(data, {**shared, **each, "seed": seed}, str(name), out)
            history, seconds[name] = run.history, seconds[name] + run.seconds / len(seeds)
            found = [key for key in ("accuracy", "metric", "val_loss") if key in history[-1]]
            score = score or next(iter(found), "accuracy")
            if score not in history[-1]:
                raise ValueError(
                    f"{name!r} has no {score}: give val, or a score of {[*history[-1]]}"
                )
            histories[name].append(history)
    assert score is not None
    rows = [_row(name, each, score, seconds[name]) for name, each in histories.items()]
    table = Comparison(score, rows, histories)
    if out is not None:
        write_atomically(Path(out).expanduser() / "comparison.md", f"{table}\n".encode())
    return table


def _row(name: str, histories: list[Any], score: str, seconds: float) -> dict[str, Any]:
    scores = [history[-1][score] for history in histories]
    return {
        "name": name,
        "scores": scores,
        "mean": statistics.fmean(scores),
        "deviation": statistics.stdev(scores) if len(scores) > 1 else None,
        "seconds": seconds,
    }


def _trial(data: Any, given: dict[str, Any], name: str, out: PathLike | None) -> Run:
    if (model := given.get("model")) is not None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(given["seed"])
            given["model"] = model = (
                copy.deepcopy(model) if isinstance(model, nn.Module) else model()
            )
    if out is None:
        return train(data, **given)
    identity = {key: _identity(each) for key, each in given.items() if key != "progress"}
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
    stem = re.sub(r"[^\w-]+", "_", name)[:40]
    folder = Path(out).expanduser() / f"{stem}-seed{given['seed']}-{digest}"
    if not (folder / run_folder.SETTINGS).exists():
        return train(data, out=folder, **given)
    again = {key: given[key] for key in _GIVEN_AGAIN if key in given}
    again |= {key: given[key] for key in ("loss", "optimizer") if callable(given.get(key))}
    if isinstance(model, LocalNetwork):
        again |= {"blocks": model.blocks, "heads": model.heads if has_heads(model) else None}
    return resume(folder, data, **again)


def _identity(value: Any, depth: int = 0) -> Any:
    """Describes a setting so that a change shows: a function by its code and the values that it
    names, and a module by its layers and weights. Other objects show only by their class."""
    if isinstance(value, nn.Module):
        state = as_saved(value).weights if isinstance(value, LocalNetwork) else value.state_dict()
        return [re.sub(r"0x\w+", "", repr(value)), _identity(state, depth)]
    if isinstance(value, torch.Tensor):
        raw = value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()
        return hashlib.sha256(raw.tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return [[str(key), _identity(each, depth)] for key, each in value.items()]
    if isinstance(value, list | tuple):
        return [_identity(each, depth) for each in value]
    if isinstance(value, str | int | float | Path | None):
        return str(value)
    if hasattr(value, "co_code"):
        return [value.co_code.hex(), value.co_names, _identity(value.co_consts, depth)]
    if (code := getattr(value, "__code__", None)) and depth < 3:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(each) for each in code.co_names]
        return _identity([code, value.__defaults__, value.__kwdefaults__, cells, named], depth + 1)
    if hasattr(value, "func"):  # a partial
        return _identity([value.func, value.args, value.keywords], depth)
    return getattr(value, "__qualname__", type(value).__qualname__)
