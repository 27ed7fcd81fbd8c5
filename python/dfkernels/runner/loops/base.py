"""Runs the epochs, writes checkpoints and handles interruptions, whatever the data is.

Every random number of a run follows from its seed, epoch and batch, so a checkpoint needs no other
random state.
"""

import copy
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...engines.protocol import StepResult
from ...network import Network, storage
from ...network.restoring import restore
from ...tasks import kind_of
from ...tasks.evaluation import Evaluation
from ...trainer import Trainer
from ...trainer.pipeline import PipelineTrainer
from ...trainer.ramp import Ramp
from .. import run_folder
from ..config import RunConfig
from ..job import Job
from . import interrupts
from .progress import EpochMeter, Position


class TrainingLoop(ABC):
    whole_batches = True  # each rank reads all of a batch, and not one of its own

    def __init__(self, config: RunConfig, job: Job, training: Any, held_out: Any) -> None:
        """Builds the network and its trainer. The ``training`` data has a number of ``steps``, a
        ``fingerprint``, and perhaps a ``generator``."""
        self.config, self.job, self.training, self.held_out = config, job, training, held_out
        self.staged = config.parallel == "layers" and job.ranks.count > 1
        self.net = net = self._network()
        self.config = config = self.config.for_network(net, training)
        self.settings, self.options, self.folder = config.settings, config.options, config.folder
        self.callbacks = list(config.callbacks) if job.leads else []
        self.task = kind_of(net)(net, self.options)
        self.steps = training.steps(self.settings.batch_size)
        ramps = self.task.negatives and not (self.options.rule == "bp" and isinstance(net, Network))
        self.ramp = Ramp(self.settings.ramp, self.steps, self.settings.epochs) if ramps else None
        keeps_start = (config.init or config.model) and self.folder and config.chooses
        self.start = copy.deepcopy(net.as_saved()) if keeps_start else None
        kind = PipelineTrainer if self.staged else Trainer
        self.trainer = kind.from_options(net, self.options, self.ramp, job.ranks)
        self.engine = self.trainer._engine  # noqa: SLF001
        self.engine.whole_batches = self.whole_batches
        self.stage = self.trainer if isinstance(self.trainer, PipelineTrainer) else None
        self.whole = self.stage.whole if self.stage else nullcontext
        self.unreported: deque[tuple[int, Any]] = deque()  # steps, and their labels
        self.position, self.saved_at = Position(), time.monotonic()
        self.loader_state: torch.Tensor | None = None  # as the epoch under way began
        self.meter: EpochMeter | None = None
        self.interrupted = threading.Event()
        self.evaluation: Evaluation | None = None  # the latest, on the held-out data

    @abstractmethod
    def _network(self) -> Any:
        """Returns the network to train."""

    @abstractmethod
    def _batches(self, epoch: int, seeds: Sequence[int]) -> Generator[tuple[Any, Any], None, None]:
        """Yields the inputs and targets of the epoch's steps that are still to be taken."""

    @abstractmethod
    def _held_out_batches(self) -> Iterator[Any]: ...

    def _calibrate(self) -> None:  # noqa: B027
        """Makes the network ready to be measured or saved."""

    def _finish(self) -> float | None:
        """Returns the accuracy of the trained network, if it has one."""
        return None

    def _restore(self, path: Path) -> None:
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
                state = len(position.history), position.batches, *since, easy
                tensors["ramp"] = torch.tensor(state).long()
            self.trainer.load_state_dict(tensors)

    def run(self, earlier: dict[str, Any] | None) -> float | None:
        """Trains to the end, from where a run with these ``earlier`` settings was stopped. Returns
        the accuracy on the held-out data."""
        folder, job = self.folder, self.job
        ours = self.training.fingerprint() if folder else ""
        its = earlier["fingerprint"] if earlier else ours
        if not (ours.startswith(its) or its.startswith(ours)):  # one of them may lack a digest
            raise ValueError(f"the run in {folder} began on other data: {its}, and not {ours}")
        with ExitStack() as stack:
            if self.stage:
                stack.callback(self.stage.close)
            if folder and job.leads:
                settings = None if earlier else self.config.describe(ours)
                stack.enter_context(run_folder.holding(folder, settings, self.start))
            self.start = None
            if earlier and folder and job.from_leader((folder / storage.CHECKPOINT).exists()):
                self._restore(folder / storage.CHECKPOINT)
            self._train()
            if self.stage:
                self.stage.gather()
            accuracy = self._finish()
            if folder and job.leads:
                run_folder.write_results(folder, self.net, self.position.history, self.evaluation)
            job.anyone(False)  # no rank returns before the files are there
        return accuracy

    def _train(self) -> None:
        with ExitStack() as stack:
            self.interrupted = stack.enter_context(interrupts.deferred(self.folder is not None))
            for callback in self.callbacks:
                stack.callback(callback.on_end)
            while len(self.position.history) < self.settings.epochs and not self.position.stopped:
                self._epoch()

    def _evaluate(self) -> dict[str, Any]:
        def batches() -> Iterator[Any]:
            for batch in self._held_out_batches():
                yield batch
                if self.meter is not None:
                    self._between_steps()

        given = self.trainer.backend, self.job.ranks, self.config.metric
        record, self.evaluation = self.task.evaluate(batches(), *given)
        return record

    def _epoch(self) -> None:
        settings, position, epoch = self.settings, self.position, len(self.position.history) + 1
        seeds = np.random.SeedSequence([self.options.seed, epoch]).generate_state(3).tolist()
        torch.default_generator.manual_seed(seeds[0])  # Datasets and DataLoaders draw on it
        self._note_loader()
        shown, first = self.config.progress and self.job.leads, position.batches + 1
        self.meter = meter = EpochMeter(self._title(), self.steps, self.task, shown, position)
        batches = self._batches(epoch, seeds[1:])
        with closing(meter), closing(batches), ExitStack() as holding:
            for images, labels in batches:
                position.batches += 1
                self.unreported.append(((epoch - 1) * self.steps + position.batches, labels))
                take = self.stage.feed if self.stage else lambda *b: [self.trainer.step(*b)]
                self._report(take(images, labels))
                if position.batches == first:  # the batch decides what a model's kernels take
                    meter.bar.set_description_str(self._title(), refresh=False)
                self._between_steps()
            self.engine.flush()
            self._drain()
            record, seconds = {"epoch": epoch, **meter.summary()}, meter.seconds
            used = self.held_out is not None or self.folder or self.job.anyone(bool(self.callbacks))
            if used or epoch == settings.epochs:
                self._calibrate()
            if used:
                holding.enter_context(self.whole())
            if self.held_out is not None:
                record |= self._evaluate()
            meter.show(record)
            meter.close()
            position.history.append(record)
            answers = [callback.on_epoch(self.net, position.history) for callback in self.callbacks]
        stopped = self.job.anyone(any(answers))
        self.position = Position(position.history, seconds=seconds, stopped=stopped)
        if self.ramp:
            self.ramp.next_epoch()
        self.meter = None
        self._note_loader()
        self._save()

    def _title(self) -> str:
        epoch = f"epoch {len(self.position.history) + 1}/{self.settings.epochs}"
        return f"{epoch} on {self.trainer.backend} ({self.trainer.backend_detail})"

    def _report(self, results: Iterable[StepResult]) -> None:
        for result in results:
            assert self.meter is not None
            step, labels = self.unreported.popleft()
            self.meter.add(result, labels, self.trainer.terms)
            for callback in self.callbacks:
                callback.on_step(step, result)

    def _drain(self) -> None:
        self._report(self.stage.drain() if self.stage else ())
        self.trainer.synchronize()

    def _between_steps(self) -> None:
        if self.folder is None or self.engine.waiting:  # a checkpoint holds no gradients
            return
        waited = time.monotonic() - self.saved_at
        due = self.job.leads and waited >= self.settings.checkpoint_seconds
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
        if self.meter is not None:
            self.meter.note(self.position)
        saved = replace(self.net.as_saved(), training=tensors, progress=asdict(self.position))
        storage.write(folder / storage.CHECKPOINT, saved)
        if self.meter is None:
            run_folder.write_metrics(folder, self.position.history)
        self.saved_at = time.monotonic()
