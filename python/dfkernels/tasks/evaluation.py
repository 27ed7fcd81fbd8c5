"""Measures a network on labelled data."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import accumulate
from statistics import fmean
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

from ..checks import check_scores, some_of
from ..checks.declarations import pick, takes
from ..checks.doubts import allowing
from ..confusion import counts_in, matrix_of
from ..data import open_split
from ..data.splits.base import Batch, BatchOrder
from ..data.table_options import TableOptions
from ..device_copy import on_host
from ..engines.backend_choice import choose_backend
from ..engines.ranks import Ranks
from ..method import temperature
from ..method.step_options import Options
from ..network import Classifier, Network, model_of
from ..network.local import check_classifies
from ..network.module import hooked_layers

BATCH_SIZE: Final = 256
LEAST_IMAGES, LEAST_RECALL = 3, 0.05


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
    balanced_accuracy: float | None = field(default=None, compare=False)
    """This is the mean recall of the classes that the data has."""
    recall: list[float | None] = field(default_factory=list, compare=False)
    """This is the share of each class's images that were recognised, or None if it has none."""
    confusion: list[list[int]] = field(default_factory=list, compare=False, repr=False)
    """This counts the images of each true class (the rows) by predicted class (the columns).
    With thousands of classes a row is a sequence that stores no zeros."""
    temperature: float | None = field(default=None, compare=False)
    """This is the ``net.temperature`` that calibrates ``predict_proba`` best on this data."""


@dataclass(frozen=True)
class EvaluateKeywords(TableOptions):
    """Is the signature of ``evaluate``."""

    net: Classifier
    data: Any
    _: KW_ONLY
    split: str | None = None
    root: str | os.PathLike[str] | None = None
    backend: str = Options.backend
    precision: str = Options.precision


@on_host
@takes(EvaluateKeywords)
def evaluate(net: Classifier, data: Any, **keywords: Any) -> Evaluation:
    """Measures ``net`` on data of any form that :func:`train` takes.

    ``split`` is ``"train"``, ``"val"`` or ``"test"``. The default is the data's held-out split if
    it has one, and otherwise all of it. Labels are matched to ``net.class_names``.
    """
    given = EvaluateKeywords(net, data, **keywords)
    backend, precision, reading = given.backend, given.precision, pick(TableOptions, keywords)
    if not isinstance(net, Classifier):
        raise TypeError(f"net must be a Network or a LocalNetwork, found {type(net).__name__}")
    check_classifies(net)
    if isinstance(net, Network) and not hooked_layers(net):  # any warning comes once, and early
        backend = choose_backend(model_of(net), backend, precision).name
    with allowing(net.allow), allowing(given.allow):
        shape, reading = net.architecture.input_shape, reading | net.reading
        chosen = open_split(data, given.split, given.root, shape, **reading)
        chosen.relabel(net.class_names)
        net.check_scale(chosen.sample()[0], "the data")
    found = measure(net, chosen.batches(BatchOrder(BATCH_SIZE)), backend, precision, Ranks())
    warn_of_missed_classes(found, net.class_names)
    return found


def measure(
    net: Classifier, batches: Iterable[Batch], backend: str, precision: str, ranks: Ranks
) -> Evaluation:
    depth, classes = len(net.architecture.tops) if net.head is None else 0, net.num_classes
    sizes = [temperature.SIZE, depth, depth * depth]
    totals = torch.zeros(sum(sizes), dtype=torch.float64)
    entropies, separation, spans = totals.split(sizes)
    truths, answers = list[int](), list[Tensor]()  # an answer is 0 where another rank gives it
    spans = spans.view(depth, depth)  # [first, last]: images that those layers together get right
    for images, labels in batches:
        truths += labels.tolist()
        answers.append(torch.zeros(len(labels), dtype=torch.int64))
        mine = ranks.share(len(labels))
        images, labels = images[mine], labels[mine]
        if not len(labels):
            continue
        goodness = net.measure(images, backend, precision).cpu()
        scores = goodness[..., net.scoring_blocks].sum(dim=2)
        answers[-1][mine] = scores.argmax(dim=1)
        entropies += temperature.sums(scores, labels)
        by_block, true = goodness.permute(2, 0, 1).float().numpy().copy(), labels.numpy()
        for first in range(depth):
            sums = accumulate(by_block[first:])
            spans[first, first:] += torch.tensor([(each.argmax(1) == true).sum() for each in sums])
        own = np.s_[:depth, np.arange(len(true)), true]
        positives, by_block[own] = by_block[own].sum(axis=1), -np.inf
        separation += torch.from_numpy(positives - by_block[:depth].max(axis=2).sum(axis=1))
    count, predictions = len(truths), torch.cat(answers)
    for each in (totals, predictions) if ranks.count > 1 else ():
        # Only then must they be on the device, which may lack float64.
        ranks.add_up([summed := each.to(next(net.parameters()).device)])
        each.copy_(summed)
    check_scores(totals)  # on every rank alike
    pairs = [(first, last) for first in range(depth) for last in range(first, depth)]
    # A tie goes to more layers, whose sum is the steadier.
    first, last = max(pairs, key=lambda p: (float(spans[p]), p[1] - p[0]), default=(0, -1))
    matrix, sizes_of = matrix_of(truths, predictions.tolist(), classes), Counter(truths)
    recall = [row[k] / sizes_of[k] if k in sizes_of else None for k, row in enumerate(matrix)]
    return Evaluation(
        sum(row[index] for index, row in enumerate(matrix)) / count,
        (spans.diagonal() / count).tolist(),
        (separation / count).tolist(),
        list(range(first, last + 1)),
        fmean(each for each in recall if each is not None),
        recall,
        matrix,
        temperature.best_temperature(entropies, count),
    )


def warn_of_missed_classes(found: Evaluation, names: Sequence[str | int]) -> None:
    """Names the classes that are never predicted, or hardly ever recognised by a network that is
    otherwise mostly right. A class with only a few images here may be missed by chance."""
    rows = [counts_in(row) for row in found.confusion]
    predicted = set[int]().union(*rows)
    missed = [
        name
        for index, (name, row) in enumerate(zip(names, rows, strict=True))
        if (images := sum(row.values())) >= LEAST_IMAGES
        if index not in predicted
        or (row.get(index, 0) <= LEAST_RECALL * images and found.accuracy > 0.5)
    ]
    if missed:
        warnings.warn(
            f"{len(missed)} class(es) are never or hardly ever predicted: {some_of(missed)}. "
            "Train for longer or, if they are rare, with class_weights='balanced'",
            stacklevel=4,
        )


def describe_classes(found: Evaluation, names: Sequence[str | int], most: int | None = None) -> str:
    """Gives the balanced accuracy and each class's recall, or only the ``most`` lowest."""
    recalls = [(k, each) for k, each in zip(names, found.recall, strict=True) if each is not None]
    title = "recall"
    if most is not None and len(recalls) > most:
        title, recalls = "lowest recall", sorted(recalls, key=lambda pair: pair[1])[:most]
    listed = ", ".join(f"{name} {each:.1%}" for name, each in recalls)
    return f"balanced accuracy {found.balanced_accuracy:.2%}; {title}: {listed}"
