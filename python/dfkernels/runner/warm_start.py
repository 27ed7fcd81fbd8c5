"""Starts a run from the network ``init``, with its shape, its classes and its weights."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..checks.doubts import refuse
from ..data.labels import match
from ..data.splits.base import Split
from ..method.architecture import make_architecture
from ..network import Network, load, model_of


def open_init(init: Any) -> Network:
    if isinstance(init, str | os.PathLike):
        return load(init)
    if not isinstance(init, Network):
        raise TypeError(
            f"init must be a Network or the path of one, found {type(init).__name__}. A "
            "LocalNetwork goes on as model="
        )
    return init


def settings_of(init: Network, given: Mapping[str, Any], role: str = "init") -> dict[str, Any]:
    """Returns the caller's keywords together with those that ``init`` fixes, which must agree."""
    saved = init.as_saved().arguments
    fixed = {name: saved[name] for name in ("form", "layers", "cells", "block_size") if saved[name]}
    for name in sorted(given.keys() & fixed.keys()):
        shape = init.input_shape, init.num_classes
        if make_architecture(*shape, **fixed | {name: given[name]}) != init.architecture:
            raise ValueError(f"{name}={given[name]!r}, but {role} has {fixed[name]!r}: omit it")
    if given.get("signal") not in (None, init.architecture.signal):
        raise ValueError(f"signal={given['signal']}, but {role} takes {init.input_shape}")
    for name in sorted(given.keys() & {"num_classes", "image_size", "shortcuts", "whiten"}):
        raise ValueError(f"{name} cannot go with {role}, which settles it: leave it out")
    usual = {"mirror": init.mirror, "whiten": False} | ({} if init.head is None else {"rule": "bp"})
    return {**usual, **given, **fixed, "signal": init.architecture.signal}


def join_classes(init: Network, training: Split) -> None:
    """Makes the labels index the network's classes and then, after them, the new ones."""
    old = list(init.class_names)
    used = [name for name, count in zip(training.names, training.counts(), strict=True) if count]
    new = [name for name, place in zip(used, match(used, old), strict=True) if place < 0]
    if training.numbered and old == list(range(len(training.names))):
        new = []  # the network knows these classes by their numbers
    if match(used, old) != [p if p < len(old) else -1 for p in match(used, old + new)]:
        raise ValueError(
            f"the labels are numbers, and {new[0]!r} is past init's {len(old)} named classes: give "
            "the labels as names, so that old and new classes can be told apart"
        )
    training.relabel(old + new)


def check_no_gaps(init: Network, training: Split) -> None:
    counts = training.counts()
    if absent := [name for name, count in zip(init.class_names, counts, strict=False) if not count]:
        refuse(
            "forgetting",
            f"the data has no images of {len(absent)} of the network's classes, such as "
            f"{absent[0]!r}, so it will forget them. To keep them, add some images of each",
        )


def copy_weights(net: Network, init: Network, training: Split, freeze: int) -> None:
    """Copies ``init`` into a new network that has its classes first."""
    ours, added = net.state_dict(), net.num_classes > init.num_classes
    for name, tensor in model_of(init).tensors().items():
        ours[name][: len(tensor)] = tensor.detach()
    if added and net.embedding is not None and net.head is None:
        _imprint(net, ours["embedding"], init.num_classes, training)
    # A frozen block cannot learn to score a new class.
    kept = [b for b in init.decode_layers if not added or net.architecture.tops[b] >= freeze]
    net.decode_layers = kept or [len(net.architecture.tops) - 1]


def _imprint(net: Network, embedding: Tensor, known: int, training: Split) -> None:
    """Initialises the embeddings of new classes, which cannot learn if the first layer is frozen.
    Each starts from how its class's mean image differs from the rest, at the size of the old
    embeddings."""
    images, labels = training.sample()
    grey, old = net.stage(images).mean(dim=1, keepdim=True), embedding[:known]
    for label in range(known, len(embedding)):
        mine = labels == label
        if mine.any() and not mine.all():
            contrast = grey[mine].mean(dim=0) - grey[~mine].mean(dim=0)
            size = (old - old.mean(dim=0)).std() / contrast.std().clamp_min(1e-30)
            embedding[label] = old.mean(dim=0) + torch.nan_to_num(size) * contrast
