"""Builds a network from a file."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from ..engines.local.module_state import renamed
from . import storage

Heads = Iterable[nn.Module | None] | None


def open_as(
    kind: Any, path: str | os.PathLike[str], blocks: Iterable[nn.Module] | None, heads: Heads
) -> Any:
    """Builds a network of this class. Only a ``LocalNetwork`` has ``blocks``."""
    path = Path(path).expanduser()
    if path.is_dir():
        unfinished = (path / storage.CHECKPOINT).exists() and not (path / storage.MODEL).exists()
        path /= storage.CHECKPOINT if unfinished else storage.MODEL
    saved = storage.read(path)
    if saved.local and blocks is None:
        raise ValueError(
            f"{path} holds the weights of a LocalNetwork, and no code: build its blocks again in "
            "Python, and give them as blocks="
        )
    if not saved.local and (blocks is not None or hasattr(kind, "weights_of")):
        raise ValueError(f"{path} holds a Network, not a LocalNetwork, and so needs no blocks")
    if (heads is not None) != ("heads" in saved.arguments):
        raise ValueError(
            f"{path} was saved with heads: build them again, and give them as heads="
            if heads is None
            else f"{path} was saved without heads: leave them out"
        )
    if blocks is None:
        with storage.naming_errors(path):
            saved = saved.awake()
            with torch.device("meta"):  # allocates nothing, whatever sizes the file claims
                net = kind(**saved.arguments)
            net.load_state_dict(saved.weights, assign=True)
    else:
        arguments = {**saved.arguments, "seed": 0} if heads is None else {"heads": heads}
        net = kind(blocks, **arguments)
        _load_blocks(net, path, saved)
    with storage.naming_errors(path):
        net.stage = replace(saved.stage, table=net.stage.table)
        net.allow, net.temperature = saved.allow, saved.temperature
    return net


def _load_blocks(net: nn.Module, path: Path, saved: storage.SavedNetwork) -> None:
    """Checks everything before any of the user's weights changes."""
    weights = renamed(saved.weights, state := net.state_dict())
    shaped = {k: weights.get(k, 0) if is_lazy(each) else each for k, each in state.items()}
    ours, theirs = (
        {k: tuple(getattr(t, "shape", ())) * ("_extra_state" not in k) for k, t in each.items()}
        for each in (shaped, weights)
    )
    for name in sorted(ours.keys() | theirs.keys()):
        if ours.get(name) != theirs.get(name):
            raise ValueError(
                f"the blocks are not those of {path}: {name} is {ours.get(name, 'missing')} in "
                f"them, and {theirs.get(name, 'missing')} in the file"
            )
    for name, first in storage.aliases_in(state).items():
        if not torch.equal(weights[name], weights[first]):
            raise ValueError(f"the blocks share {first} and {name}, which differ in {path}")
    if saved.frozen:  # first, since a module's weights may depend on its mode
        saved.frozen.set_modes(net)
    net.load_state_dict(weights)


def restore(net: nn.Module, saved: storage.SavedNetwork) -> None:
    """Gives a network the saved weights, and freezes what was frozen when they were saved."""
    if saved.frozen:
        saved.frozen.apply(net)
    net.stage = saved.stage  # type: ignore[assignment]
    net.load_state_dict(renamed(saved.weights, net.state_dict()))
