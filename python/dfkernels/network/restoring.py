"""Builds a network from a file."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from . import storage
from .module_state import keeping_modes, renamed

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
    if blocks is not None and not saved.local:
        raise ValueError(f"{path} holds a Network, which needs no blocks: leave them out")
    if (heads is not None) != ("heads" in saved.arguments):
        raise ValueError(
            f"{path} was saved with heads: build them again, and give them as heads="
            if heads is None
            else f"{path} was saved without heads: leave them out"
        )
    net = (
        _network(kind, path, saved)
        if blocks is None
        else _local_network(kind, path, saved, blocks, heads)
    )
    with storage.naming_errors(path):
        net.unit_range, net.binary = saved.unit_range, saved.binary
        net.temperature = saved.temperature
    return net


def _network(kind: Any, path: Path, saved: storage.SavedNetwork) -> Any:
    with storage.naming_errors(path):
        saved = saved.awake()
        with torch.device("meta"):  # allocates nothing, whatever sizes the file claims
            net = kind(**saved.arguments)
        net.load_state_dict(saved.weights, assign=True)
    return net


def _local_network(
    kind: Any, path: Path, saved: storage.SavedNetwork, blocks: Iterable[nn.Module], heads: Heads
) -> Any:
    arguments = {**saved.arguments, "seed": 0} if heads is None else {"heads": heads}
    net = kind(blocks, **arguments)
    weights = renamed(saved.weights, state := net.state_dict())
    ours, theirs = (
        {k: "there" if k.endswith("_extra_state") else tuple(t.shape) for k, t in each.items()}
        for each in (state, weights)
    )
    for name in sorted(ours.keys() | theirs.keys()):  # before any of the user's weights changes
        if ours.get(name) != theirs.get(name):
            raise ValueError(
                f"the blocks are not those of {path}: {name} is {ours.get(name, 'missing')} in "
                f"them, and {theirs.get(name, 'missing')} in the file"
            )
    with keeping_modes(net):
        if saved.frozen:  # a module's weights may depend on its mode
            saved.frozen.set_modes(net)
        net.load_state_dict(weights)
    return net


def restore(net: nn.Module, saved: storage.SavedNetwork) -> None:
    """Gives a network the saved weights, and freezes what was frozen when they were saved."""
    if saved.frozen:
        saved.frozen.apply(net)
    net.load_state_dict(renamed(saved.weights, net.state_dict()))
