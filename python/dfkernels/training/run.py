"""Defines ``train`` and ``resume``, which go from data to a trained network in one call."""

import copy
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import nn

from .. import callbacks as hooks
from ..backends import takes_gpu
from ..checks.declarations import takes
from ..data.inspection import problems, summary
from ..data.published import catalogue
from ..data.splits.base import IndexedSplit
from ..device_copy import on_host
from ..method.step_options import Options
from ..network import LocalNetwork, Network, as_saved, has_heads, load, restore, storage
from ..trainer import Trainer
from ..trainer.local import LocalEngine
from ..trainer.pipeline import PipelineTrainer
from ..trainer.ramp import Ramp
from . import recipes, run_folder
from .config import IN_MEMORY, RunConfig, make_network, open_splits
from .evaluation import Evaluation, describe_classes, warn_of_missed_classes
from .job import DEFAULT_PARALLEL, join
from .loops.images import ImageLoop
from .loops.own import OwnBatches, OwnLoop
from .settings import PathLike, Settings, TrainKeywords


@dataclass(frozen=True)
class Run:
    """Holds the result of :func:`train` or :func:`resume`."""

    model: Any = field(repr=False)
    """It is a :class:`Network`, or the ``model`` that was given."""
    history: list[dict[str, Any]] = field(repr=False)
    """It has one record for each epoch."""
    accuracy: float | None
    """It goes from 0 to 1, on ``val`` or else the data's held-out split, and is ``None`` with
    neither."""
    backend: str
    evaluation: Evaluation | None = field(default=None, compare=False, repr=False)
    """It has each class's recall and the confusion matrix, on the same data as ``accuracy``."""
    seconds: float = field(default=0.0, compare=False, repr=False)
    """The epochs' steps took this long, without their evaluation, and through any resumes."""


@on_host
@takes(TrainKeywords)
def train(data: Any = catalogue.SAMPLE, **keywords: Any) -> Run:
    """Trains a network by Distance-Forward learning, with a rate that falls to zero.

    In the anchored form, the defaults become ``batch_size=64``, ``lr=3e-3``, ``warmup=0.1`` and
    ``schedule="linear"``. Without a recipe, a GPU takes larger batches; see ``docs/gpu.md``.

    Args:
        data: a name, a path, ``(images, labels)``, a Dataset or a DataLoader; see
            ``docs/data.md``. The default is the sample of Fashion-MNIST in the package. For a
            ``model`` with heads, it has any ``(inputs, targets)``; see ``docs/own-rule.md``.
    """
    config = RunConfig.of({"data": data, **keywords})
    recipes.warn_if_never_run(config.given, config.recipe)
    return _run(config, earlier=None)


@on_host
def resume(
    folder: PathLike,
    data: Any = None,
    *,
    val: Any = None,
    callbacks: Iterable[Any] | None = None,
    progress: bool = True,
    distributed: bool | None = None,
    backend: str | None = None,
    parallel: str | None = None,
    blocks: Iterable[nn.Module] | None = None,
    heads: Iterable[nn.Module | None] | None = None,
    loss: Callable[[Any, Any], Any] | None = None,
    optimizer: Callable[[Any], Any] | None = None,
    metric: Callable[[Any, Any], Any] | None = None,
) -> Run:
    """Continues the run that ``train(out=folder)`` began, exactly as if it had not been stopped.

    Args:
        folder: the run's folder.
        data, val: needed only if they were not names or paths, or have moved.
        callbacks: the default is the built-in ones that the run had.
        backend: the default is the run's own. Another one rounds differently.
        parallel: likewise. A checkpoint resumes either way, under any number of processes.
        blocks, heads: those of the run's :class:`LocalNetwork`, built again, as for :func:`load`.
        loss, optimizer, metric: the functions that the run had, since a folder holds no code.
    """
    path = Path(folder).expanduser()
    path = path.parent if path.name == storage.CHECKPOINT else path
    earlier = run_folder.read_settings(path)
    functions = {"loss": loss, "optimizer": optimizer, "metric": metric}
    for name, function in functions.items():
        if ({**earlier, **earlier.get("options", {})}.get(name) == IN_MEMORY) != callable(function):
            advice = "had none: leave it out" if function else "had its own: give it again"
            raise ValueError(f"{name} must be a function if the run's was. That in {path} {advice}")
    with storage.naming_errors(path / run_folder.SETTINGS):
        own = {name: functions[name] for name in ("loss", "optimizer") if functions[name]}
        settings, options = Settings(**earlier["settings"]), Options(**earlier["options"] | own)
        data = earlier["data"] if data is None else data
        val = earlier["val"] if val is None else val
        kept = hooks.rebuild(earlier["callbacks"]) if callbacks is None else callbacks
        root = earlier["root"]
    for name, value in (("data", data), ("val", val)):
        if isinstance(value, dict) and value == IN_MEMORY:
            raise ValueError(f"the run in {path} had its {name} in memory: give {name}= again")
    options = replace(options, backend=backend or options.backend)
    if earlier["version"] <= 2 and options.precision == "auto" and not takes_gpu(options.backend):
        options = replace(options, precision="fp32")  # which it meant on a CPU when the run began
    if blocks is not None and not earlier.get("model"):
        raise ValueError(
            f"the run in {path} trains a Network, which needs no blocks: leave them out"
        )
    start = {
        role: load(path / run_folder.START, blocks=blocks, heads=heads)  # type: ignore[arg-type]
        for role in ("init", "model")
        if earlier.get(role)
    }
    if blocks is not None:
        restore(start["model"], storage.read(path / run_folder.START))
    config = RunConfig(
        data,
        settings=settings,
        options=options,
        val=val,
        metric=metric,
        root=root,
        out=path,
        callbacks=hooks.as_callbacks(kept),
        progress=progress,
        distributed=distributed,
        init=cast(Network | None, start.get("init")),
        model=start.get("model"),
        parallel=parallel or earlier.get("parallel", DEFAULT_PARALLEL),
        chooses=False,
        stratified=earlier["version"] > 2,
    )
    return _run(config, earlier)


def _run(config: RunConfig, earlier: dict[str, Any] | None) -> Run:
    settings, options, progress = config.settings, config.options, config.progress
    folder = None if config.out is None else Path(config.out).expanduser()
    if settings.decode_layers == "validation" and config.val is None:
        raise ValueError("decode_layers='validation' needs val, such as 0.1: never the test split")
    job = join(config.distributed, options.backend)
    own = has_heads(config.model)
    if config.parallel == "layers" and isinstance(config.model, LocalNetwork):
        raise ValueError("parallel='layers' is for a Network: a LocalNetwork takes 'data'")
    staged = config.parallel == "layers" and job.ranks.count > 1
    if folder and not earlier and job.leads:
        run_folder.check_unused(folder)
    # The global generator is seeded for Datasets and DataLoaders, and then put back.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(options.seed)
        with job.leader_first(any(map(catalogue.canonical, (config.data, config.val)))):
            training, held_out = _open_batches(config) if own else open_splits(config)
        if earlier and (digest := training.fingerprint()) != earlier.get("fingerprint"):
            raise ValueError(
                f"the run in {folder} began on other data: {earlier.get('fingerprint')}, where "
                f"this is {digest}"
            )
        config = config.for_data(training, takes_gpu(options.backend))
        net: Any = config.model if own else make_network(config, training)
        steps = training.steps(config.settings.batch_size)
        config = config.for_network(net, training)
        settings, options = config.settings, config.options
        if progress and job.leads and not own:
            lines = summary.headlines(training, held_out)
            print(*lines, _describe_augmentation(settings), sep="\n", file=sys.stderr)
        if job.leads and (settings.flip or settings.mirror) and not earlier:
            problems.warn_if_mirror_changes_class(training)
        if (
            job.leads
            and isinstance(training, IndexedSplit)
            and isinstance(net, Network)
            and not staged
        ):
            job.ranks.warn_if_idle(settings.batch_size, options.group_size)
        has_head = options.rule == "bp" and isinstance(net, Network)
        has_negatives = not (has_head or own or net.architecture.anchored)
        ramp = Ramp(settings.ramp, steps, settings.epochs) if has_negatives else None
        start = (
            copy.deepcopy(as_saved(net))
            if (config.init or config.model) and folder and not earlier
            else None
        )
        kind = PipelineTrainer if staged else Trainer
        trainer = kind.from_options(net, options, ramp, job.ranks)
        callbacks, shown = list(config.callbacks) if job.leads else [], progress and job.leads
        loop = (OwnLoop if own else ImageLoop)(
            trainer, options, ramp, settings, training, held_out, folder, callbacks, job, shown
        )
        if isinstance(loop, OwnLoop):
            loop.metric = config.metric
            cast(LocalEngine, trainer._engine).whole_batches = loop.training.sampler is None  # noqa: SLF001
        claim: Any = nullcontext()
        if folder and job.leads:
            claim = run_folder.holding(
                folder, None if earlier else config.describe(training), start
            )
        with claim:
            del start
            if earlier and folder and job.from_leader((folder / storage.CHECKPOINT).exists()):
                loop.restore(folder / storage.CHECKPOINT)
            accuracy = loop.run()
    if job.leads and (found := loop.evaluation) is not None:
        if progress:
            print(describe_classes(found, net.class_names, most=10), file=sys.stderr)
        warn_of_missed_classes(found, net.class_names)
    return Run(
        net,
        loop.position.history,
        accuracy,
        trainer.backend,
        loop.evaluation,
        loop.position.seconds,
    )


def _open_batches(config: RunConfig) -> tuple[Any, Any]:
    size, val = config.settings.batch_size, config.val
    return OwnBatches(config.data, size), None if val is None else OwnBatches(val, size)


def _describe_augmentation(settings: Settings) -> str:
    flips = "flipped left to right at random" if settings.flip else "not flipped"
    crops = f", and shifted by up to {settings.crop} pixels" * bool(settings.crop)
    return f"training images are {flips}{crops}"
