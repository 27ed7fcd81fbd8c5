"""``train``: from data to a trained network in one call."""

import inspect
import os
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch

from .checks import check_integer, check_label_range
from .data import open_data
from .data.named import SAMPLE
from .data.splits import Split
from .evaluation import evaluate_split
from .network import Network
from .options import make_options
from .progress import EpochMeter
from .trainer import Trainer

MOST_INFERRED_CLASSES = 100_000  # a larger label is taken for a mistake, unless num_classes agrees


@dataclass(frozen=True)
class Run:
    """What :func:`train` returns."""

    model: Network = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    """One record an epoch."""
    accuracy: float | None
    """From 0 to 1, on ``val`` or else the data's test split; ``None`` if there is neither."""
    backend: str


def train(
    data: Any = SAMPLE,
    *,
    val: Any = None,
    epochs: int = 3,
    batch_size: int = 64,
    layers: str = "default",
    num_classes: int | None = None,
    root: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Run:
    """Trains a new network by Distance-Forward learning, with Adam and a cosine schedule.

    Args:
        data: a name, a path, ``(images, labels)``, a Dataset or a DataLoader. The default is the
            sample of Fashion-MNIST that ships with the package.
        val: data to measure on after each epoch, in any of those forms. The default is the test
            split of ``data``, if it has one.
        epochs: passes over the data.
        batch_size: images a step. A DataLoader keeps its own.
        layers: as for :class:`Network`.
        num_classes: the default is one more than the largest training label.
        root: the folder in which to look for a named data set.
        progress: whether to show a progress bar.
        **options: any option of :class:`Trainer`. ``seed`` also fixes the initial weights and the
            order of the data.
    """
    checked = make_options(options, tuple(inspect.signature(train).parameters)[:-1])
    epochs = check_integer("epochs", epochs, 1)
    batch_size = check_integer("batch_size", batch_size, 1)
    # Datasets and DataLoaders draw on the global generator. It is seeded here and then put back.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(checked.seed)
        training, held_out = _open_splits(data, val, root)
        classes = _count_classes(training, held_out, num_classes)
        net = Network(training.input_shape, classes, layers, seed=checked.seed)
        steps = training.steps(batch_size)
        trainer = Trainer(net, **{"total_steps": epochs * steps, **options})

        history = []
        for epoch in range(1, epochs + 1):
            seeds = np.random.SeedSequence([checked.seed, epoch]).generate_state(2).tolist()
            torch.default_generator.manual_seed(seeds[0])
            shuffle = torch.Generator().manual_seed(seeds[1])
            title = f"epoch {epoch}/{epochs} on {trainer._backend}"
            with closing(EpochMeter(title, steps, net.decode_layers, progress)) as meter:
                for images, labels in training.batches(batch_size, shuffle):
                    meter.add(trainer.step(images, labels))
                trainer.synchronize()
                record = {"epoch": epoch, **meter.summary()}
                if held_out is not None:
                    record |= asdict(
                        evaluate_split(net, held_out, trainer.backend, checked.precision)
                    )
                meter.show(record)
            history.append(record)
    return Run(net, history, history[-1].get("accuracy"), trainer.backend)


def _open_splits(
    data: Any, val: Any, root: str | os.PathLike[str] | None
) -> tuple[Split, Split | None]:
    training, held_out = open_data(data, root)
    if val is not None:
        main, test = open_data(val, root, training.input_shape)
        held_out = test or main
    if held_out is not None and held_out.input_shape != training.input_shape:
        raise ValueError(
            f"validation images are {held_out.input_shape}, but training images are "
            f"{training.input_shape} (channels, height, width)"
        )
    return training, held_out


def _count_classes(training: Split, held_out: Split | None, given: int | None) -> int:
    low, high = (int(label) for label in training.labels.aminmax())
    if low == high:
        raise ValueError(f"the training data has only one class ({low}); at least 2 are needed")
    inferred = min(max(high + 1, 2), MOST_INFERRED_CLASSES)
    classes = inferred if given is None else check_integer("num_classes", given, 2)
    check_label_range(training.labels, classes)
    if held_out is not None:
        check_label_range(held_out.labels, classes, "validation labels")
    return classes
