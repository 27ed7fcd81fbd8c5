"""Defines ``train`` and ``resume``, which go from data to a trained network in one call."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import callbacks as hooks
from ..backends import takes_gpu
from ..checks.declarations import takes
from ..checks.doubts import allowing
from ..data.published import catalogue
from ..device_copy import on_host, without_autocast
from ..method.step_options import Options
from ..network import LocalNetwork, load, restoring, storage
from ..tasks import Classifying, OwnHeads, kind_of
from ..tasks.evaluation import Evaluation
from . import recipes, run_folder
from .config import IN_MEMORY, RunConfig
from .job import DEFAULT_PARALLEL, join
from .loops.images import ImageLoop
from .loops.own import OwnLoop
from .settings import PathLike, Settings, TrainKeywords

_LOOPS: dict[Any, type[ImageLoop | OwnLoop]] = {Classifying: ImageLoop, OwnHeads: OwnLoop}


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
    loss: Any = None,
    optimizer: Callable[[Any], Any] | None = None,
    metric: Any = None,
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
        if ({**earlier, **earlier.get("options", {})}.get(name) == IN_MEMORY) != bool(function):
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
        raise ValueError(f"the run in {path} trains a Network, which needs no blocks")
    parts: Any = {"blocks": blocks, "heads": heads}
    start = {k: load(path / run_folder.START, **parts) for k in ("init", "model") if earlier.get(k)}
    if blocks is not None:
        restoring.restore(start["model"], storage.read(path / run_folder.START))
    given: dict[str, Any] = {"val": val, "metric": metric, "root": root, "out": path, **start}
    given |= {"callbacks": hooks.as_callbacks(kept), "progress": progress}
    given |= {"distributed": distributed, "version": earlier["version"]}
    given["parallel"] = parallel or earlier.get("parallel", DEFAULT_PARALLEL)
    config = RunConfig(data, settings=settings, options=options, chooses=False, **given)
    return _run(config, earlier)


def _run(config: RunConfig, earlier: dict[str, Any] | None) -> Run:
    kind, own_modules = _LOOPS[kind_of(config.model)], isinstance(config.model, LocalNetwork)
    if config.parallel == "layers" and own_modules:
        raise ValueError("parallel='layers' is for a Network: a LocalNetwork takes 'data'")
    with (
        closing(join(config.distributed, config.options.backend)) as job,
        without_autocast(not own_modules),
        allowing(config.settings.allow),
        torch.random.fork_rng(devices=[]),  # it is seeded for Datasets and DataLoaders
    ):
        if config.folder and not earlier and job.leads:
            run_folder.check_unused(config.folder)
        torch.default_generator.manual_seed(config.options.seed)
        with job.leader_first(any(map(catalogue.canonical, (config.data, config.val)))):
            training, held_out = kind.open(config)
        loop = kind(config, job, training, held_out)
        accuracy = loop.run(earlier)
    history, seconds = loop.position.history, loop.position.seconds
    return Run(loop.net, history, accuracy, loop.trainer.backend, loop.evaluation, seconds)
