"""Measures a network on labelled data."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Final

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..checks.scale import warn_of_scale
from ..data import open_data
from ..data.splits.base import Batch, BatchOrder
from ..data.table_options import TableKeywords
from ..device_copy import on_host
from ..engines import inference
from ..engines.backend_choice import choose_backend
from ..engines.ranks import Ranks
from ..network import Network, model_of, trained_scale

BATCH_SIZE: Final = 256


@dataclass(frozen=True)
class Evaluation:
    """Holds the result of :func:`evaluate`. The lists by layer have an entry for each block, and
    are empty for a network with a head."""

    accuracy: float
    layer_accuracy: list[float]
    """This is the accuracy when each block alone chooses the label."""
    separation: list[float]
    """This is each block's mean goodness of the true label, less that of the best wrong one."""
    best_layers: list[int]
    """These are the consecutive blocks that decode this data best. Take them from validation data
    only."""


@on_host
def evaluate(
    net: Network,
    data: Any,
    *,
    root: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    precision: str = "fp32",
    **reading: Unpack[TableKeywords],
) -> Evaluation:
    """Measures ``net`` on data of any form that :func:`train` takes: on its held-out split, if it
    has one. Labels are matched to ``net.class_names``. ``reading`` may be ``label_column``,
    ``encoding`` and ``channel_order``, as for ``train``."""
    if not isinstance(net, Network):
        raise TypeError(f"net must be a dfkernels.Network, found {type(net).__name__}")
    backend = choose_backend(model_of(net), backend, precision).name
    main, held_out = open_data(data, root, net.input_shape, **reading)
    split = held_out or main
    split.relabel(net.class_names)
    warn_of_scale(trained_scale(net), split.scale(), stacklevel=2)
    return measure(net, split.batches(BatchOrder(BATCH_SIZE)), backend, precision, Ranks())


def measure(
    net: Network, batches: Iterable[Batch], backend: str, precision: str, ranks: Ranks
) -> Evaluation:
    depth = len(net.architecture.tops) if net.head is None else 0
    model = model_of(net)
    count, totals = 0, torch.zeros(1 + depth + depth * depth, dtype=torch.float64)
    correct, separation, spans = totals.split([1, depth, depth * depth])
    spans = spans.view(depth, depth)  # [first, last]: images that those layers together get right
    for images, labels in batches:
        count, mine = count + len(labels), ranks.share(len(labels))
        images, labels = images[mine], labels[mine]
        if not len(labels):
            continue
        if not depth:
            correct += (
                inference.predict(model, [0], images, backend, precision, None).cpu() == labels
            ).sum()
            continue
        goodness = inference.goodness(model, images, backend, precision).cpu()
        correct += _right(goodness[..., list(net.decode_layers)].sum(2, keepdim=True), labels)
        for first in range(depth):
            spans[first, first:] += _right(goodness[..., first:].cumsum(dim=2), labels)
        true = torch.arange(len(labels)), labels
        separation += goodness[true].sum(dim=0)
        goodness[true] = -torch.inf
        separation -= goodness.amax(dim=1).sum(dim=0)
    if ranks.count > 1:  # only then must they be on the device, which may lack float64
        ranks.add_up([summed := totals.to(model.device)])
        totals.copy_(summed)
    totals /= count
    pairs = [(first, last) for first in range(depth) for last in range(first, depth)]
    # A tie goes to more layers, whose sum is the steadier.
    first, last = max(pairs, key=lambda p: (float(spans[p]), p[1] - p[0]), default=(0, -1))
    best = list(range(first, last + 1))
    return Evaluation(float(correct), spans.diagonal().tolist(), separation.tolist(), best)


def _right(scores: Tensor, labels: Tensor) -> Tensor:
    return (scores.argmax(dim=1) == labels[:, None]).sum(dim=0)
