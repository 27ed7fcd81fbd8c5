"""Runs the epochs, writes checkpoints and handles interruptions, whatever the data is.

Every random number of a run follows from its seed, epoch and batch, so a checkpoint needs no other
random state.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...callbacks import Callback
from ...engines.protocol import StepResult
from ...method.step_options import Options
from ...network import as_saved, has_heads, restore, storage
from ...trainer import Trainer
from ...trainer.pipeline import PipelineTrainer
from ...trainer.ramp import Ramp
from .. import run_folder
from ..evaluation import Evaluation
from ..job import Job
from ..settings import Settings
from . import interrupts
from .progress import EpochMeter


@dataclass
class Position:
    """Records how far a run has come. A checkpoint keeps it."""

    history: list[dict[str, Any]] = field(default_factory=list)
    batches: int = 0  # taken in the epoch under way
    images: int = 0
    sums: list[float] | None = None  # of that epoch's meter
    seconds: float = 0.0  # of all epochs so far
    stopped: bool = False  # by a callback


@dataclass
class TrainingLoop(ABC):
    trainer: Trainer
    options: Options
    ramp: Ramp | None  # the trainer's
    settings: Settings
    training: Any  # it has a number of `steps`, and perhaps a `generator`
    held_out: Any
    folder: Path | None
    callbacks: Sequence[Callback]
    job: Job
    progress: bool

    def __post_init__(self) -> None:
        self.net = self.trainer.net
        self.device = next(self.net.parameters()).device
        self.stage = self.trainer if isinstance(self.trainer, PipelineTrainer) else None
        self.whole = self.stage.whole if self.stage else nullcontext
        self.unreported: deque[tuple[int, Any]] = deque()  # steps, and their labels
        self.position, self.saved_at = Position(), time.monotonic()
        self.loader_state: torch.Tensor | None = None  # as the epoch under way began
        self.meter: EpochMeter | None = None
        self.interrupted = threading.Event()
        self.evaluation: Evaluation | None = None  # the latest, on the held-out data

    @abstractmethod
    def _batches(self, epoch: int, seeds: Sequence[int]) -> Generator[tuple[Any, Any], None, None]:
        """Yields the inputs and targets of the epoch's steps that are still to be taken."""

    @abstractmethod
    def _calibrate(self) -> None:
        """Makes the network ready to be measured or saved."""

    @abstractmethod
    def _measure(self) -> dict[str, Any]:
        """Returns what the held-out data adds to an epoch's record."""

    @abstractmethod
    def _finish(self) -> float | None:
        """Returns the accuracy of the trained network, if it has one."""

    def restore(self, path: Path) -> None:
        saved = storage.read(path)
        with storage.naming_errors(path):
            tensors = dict(saved.training)
            loader_state = tensors.pop("loader", None)
            if loader_state is not None and self.training.generator is not None:
                self.training.generator.set_state(loader_state)
            with self.whole():
                restore(self.net, saved)
            progress = dict(saved.progress)  # type: ignore[arg-type]
            looked, easy = progress.pop("looked", (0, 0)), progress.pop("easy", False)
            self.position = position = Position(**progress)
            if self.ramp and saved.version == 1:  # it kept the ramp's state in the meter's sums
                since = position.images - looked[0], (position.sums or [0])[-1] - looked[1]
                tensors["ramp"] = torch.tensor(
                    [len(position.history), position.batches, *since, easy]
                ).long()
            self.trainer.load_state_dict(tensors)

    def run(self) -> float | None:
        """Trains to the end, and returns the accuracy on the held-out data."""
        history = self.position.history
        with ExitStack() as stack:
            self.interrupted = stack.enter_context(interrupts.deferred(self.folder is not None))
            for callback in self.callbacks:
                stack.callback(callback.on_end)
            while len(history) < self.settings.epochs and not self.position.stopped:
                self._epoch()
        if self.stage:
            self.stage.gather()
        accuracy = self._finish()
        if self.folder and self.job.leads:
            run_folder.write_results(self.folder, self.net, history, self.evaluation)
        self.job.anyone(False)  # no rank returns before the files are there
        return accuracy

    def _epoch(self) -> None:
        settings, position, epoch = self.settings, self.position, len(self.position.history) + 1
        steps = self.training.steps(settings.batch_size)
        seeds = np.random.SeedSequence([self.options.seed, epoch]).generate_state(3).tolist()
        torch.default_generator.manual_seed(seeds[0])  # Datasets and DataLoaders draw on it
        self._note_loader()
        decode = self.net.decode_layers if self.net.head is None else [0]
        decode = () if has_heads(self.net) else decode
        self.meter = meter = EpochMeter(
            self._title(), steps, decode, self.progress, position.batches
        )
        meter.carry_on(
            position.sums, position.images, position.seconds, next(self.net.parameters())
        )
        first = position.batches + 1
        with (
            closing(meter),
            closing(self._batches(epoch, seeds[1:])) as batches,
            ExitStack() as holding,
        ):
            for images, labels in batches:
                position.batches += 1
                self.unreported.append(((epoch - 1) * steps + position.batches, labels))
                stage = self.stage
                self._report(
                    stage.feed(images, labels) if stage else [self.trainer.step(images, labels)]
                )
                if position.batches == first:  # the batch decides what a model's kernels take
                    meter.bar.set_description_str(self._title(), refresh=False)
                self._between_steps()
            self._drain()
            record = {"epoch": epoch, **meter.summary()}
            seconds = meter.seconds
            used = bool(
                self.held_out is not None or self.folder or self.job.anyone(bool(self.callbacks))
            )
            if used or epoch == settings.epochs:
                self._calibrate()
            if used:
                holding.enter_context(self.whole())
            if self.held_out is not None:
                record |= self._measure()
            meter.show(record)
            meter.close()
            position.history.append(record)
            answers = [callback.on_epoch(self.net, position.history) for callback in self.callbacks]
        self.position = Position(
            position.history, seconds=seconds, stopped=self.job.anyone(any(answers))
        )
        if self.ramp:
            self.ramp.next_epoch()
        self.meter = None
        self._note_loader()
        self._save()

    def _title(self) -> str:
        epoch, trainer = len(self.position.history) + 1, self.trainer
        return (
            f"epoch {epoch}/{self.settings.epochs} on {trainer.backend} ({trainer.backend_detail})"
        )

    def _report(self, results: Iterable[StepResult]) -> None:
        for result in results:
            assert self.meter is not None
            step, labels = self.unreported.popleft()
            self.meter.add(result, labels if self.net.architecture.anchored else None)
            for callback in self.callbacks:
                callback.on_step(step, result)

    def _drain(self) -> None:
        self._report(self.stage.drain() if self.stage else ())
        self.trainer.synchronize()

    def _between_steps(self) -> None:
        if self.folder is None:
            return
        due = (
            self.job.leads and time.monotonic() - self.saved_at >= self.settings.checkpoint_seconds
        )
        lag = 2 * self.job.ranks.count if self.stage else 0
        if not self.job.anyone(due or self.interrupted.is_set(), lag):
            return
        leaving = self.job.anyone(self.interrupted.is_set())
        self._save()
        if leaving:
            self.job.anyone(False)  # a launcher ends every rank as soon as one has left
            raise KeyboardInterrupt(f"the run can be resumed from {self.folder}")

    def _note_loader(self) -> None:
        generator = self.training.generator
        self.loader_state = None if generator is None else generator.get_state()

    def _save(self) -> None:
        """Writes a checkpoint. Every rank takes part, so that all meet a fault together."""
        if self.folder is None:
            return
        if self.meter is not None:
            self._drain()
            self._calibrate()
        tensors = self.trainer.state_dict()
        with self.whole():
            if self.job.leads:
                self._write(self.folder, tensors)

    def _write(self, folder: Path, tensors: dict[str, torch.Tensor]) -> None:
        if self.loader_state is not None:
            tensors["loader"] = self.loader_state
        if self.meter is not None and self.meter.sums is not None:
            self.position.sums, self.position.images = self.meter.sums.tolist(), self.meter.images
            self.position.seconds = self.meter.seconds
        saved = replace(as_saved(self.net), training=tensors, progress=asdict(self.position))
        storage.write(folder / storage.CHECKPOINT, saved)
        if self.meter is None:
            run_folder.write_metrics(folder, self.position.history)
        self.saved_at = time.monotonic()
