"""Runs the epochs, writes checkpoints and handles interruptions.

Every random number of a run follows from its seed, epoch and batch, so a checkpoint needs no other
random state.
"""

import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Final

import numpy as np
import torch

from ..callbacks import Callback
from ..data.augment import alternate_flips, augment
from ..data.splits.base import Batches, BatchOrder, IndexedSplit, Split
from ..device_copy import upload
from ..engines.protocol import StepResult
from ..method.step_options import Options
from ..network import as_saved, restore, storage
from ..trainer import Trainer
from ..trainer.pipeline import PipelineTrainer
from ..trainer.ramp import Ramp
from . import evaluation, interrupts, run_folder
from .job import Job
from .progress import EpochMeter
from .settings import Settings

CALIBRATION_IMAGES: Final = 512
RECORDED: Final = "accuracy", "layer_accuracy", "separation", "balanced_accuracy"  # in each epoch


@dataclass
class Position:
    """Records how far a run has come. A checkpoint keeps it."""

    history: list[dict[str, Any]] = field(default_factory=list)
    batches: int = 0  # taken in the epoch under way
    images: int = 0
    sums: list[float] | None = None  # of that epoch's meter
    stopped: bool = False  # by a callback


@dataclass
class TrainingLoop:
    trainer: Trainer
    options: Options
    ramp: Ramp | None  # the trainer's
    settings: Settings
    training: Split
    held_out: Split | None
    folder: Path | None
    callbacks: Sequence[Callback]
    job: Job
    progress: bool

    def __post_init__(self) -> None:
        self.net = self.trainer.net
        self.device = next(self.net.parameters()).device
        self.stage = self.trainer if isinstance(self.trainer, PipelineTrainer) else None
        self.whole = self.stage.whole if self.stage else nullcontext
        self.reads = not self.stage or self.job.leads  # the later ranks of a pipeline need no pixel
        if self.reads:
            self.training.keep_on(self.device)
        self.unreported: deque[tuple[int, torch.Tensor]] = deque()  # steps, and their labels
        self.position, self.saved_at = Position(), time.monotonic()
        self.loader_state: torch.Tensor | None = None  # as the epoch under way began
        self.meter: EpochMeter | None = None
        self.interrupted = threading.Event()
        self.evaluation: evaluation.Evaluation | None = None  # the latest, on the held-out data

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
        accuracy = history[-1].get("accuracy")
        if self.settings.decode_layers == "validation" and self.net.head is None:
            self.net.decode_layers = self._evaluate().best_layers
            accuracy = self._evaluate().accuracy
        elif self.held_out is not None and self.evaluation is None:  # it had ended before
            self._evaluate()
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
        plan = BatchOrder(
            settings.batch_size, seeds[1], position.batches, self._share, self.training.least_batch
        )
        decode = self.net.decode_layers if self.net.head is None else [0]
        self.meter = meter = EpochMeter(
            self._title(), steps, decode, self.progress, position.batches
        )
        meter.carry_on(position.sums, position.images, next(self.net.parameters()))
        flips = self._alternate_flips(plan, epoch)
        with (
            closing(meter),
            closing(self.training.batches(plan)) as batches,
            ExitStack() as holding,
        ):
            for images, labels in batches:
                labels = upload(labels, self.device)
                if self.reads:
                    flip = flips[position.batches] if flips else bool(settings.flip)
                    images = upload(images, self.device)
                    seed = seeds[2] + position.batches
                    images = augment(images, settings.crop, flip, seed, settings.crop_padding)
                position.batches += 1
                self.unreported.append(((epoch - 1) * steps + position.batches, labels))
                stage = self.stage
                self._report(
                    stage.feed(images, labels) if stage else [self.trainer.step(images, labels)]
                )
                if (
                    position.batches == plan.skip + 1
                ):  # the batch decides what a model's kernels take
                    meter.bar.set_description_str(self._title(), refresh=False)
                self._between_steps()
            self._drain()
            record = {"epoch": epoch, **meter.summary()}
            used = bool(self.held_out or self.folder or self.job.anyone(bool(self.callbacks)))
            if used or epoch == settings.epochs:
                self._calibrate()
            if used:
                holding.enter_context(self.whole())
            if self.held_out is not None:
                found = self._evaluate()
                record |= {name: getattr(found, name) for name in RECORDED}
            meter.show(record)
            meter.close()
            position.history.append(record)
            answers = [callback.on_epoch(self.net, position.history) for callback in self.callbacks]
        self.position = Position(position.history, stopped=self.job.anyone(any(answers)))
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

    def _share(self, images: int) -> slice:
        """Returns the images of a batch that this rank needs."""
        if self.stage:
            return slice(0, images * self.reads)
        return self.job.ranks.share(images, self.options.group_size)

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

    def _alternate_flips(self, plan: BatchOrder, epoch: int) -> list[torch.Tensor]:
        """Returns each batch's mask of images to mirror. A stream has none, since its images have
        no fixed index."""
        if self.settings.flip != "alternate" or not isinstance(self.training, IndexedSplit):
            return []
        marks = alternate_flips(len(self.training.rows), self.options.seed, epoch)
        return [marks[indices] for indices in plan.order(len(marks))]

    def _calibrate(self) -> None:
        """Measures the running statistics afresh. No step reads them, so this never changes the
        training."""
        images, labels = self.training.sample()
        size = self.settings.batch_size
        count = min(len(labels), max(CALIBRATION_IMAGES, size))
        count = count // size * size or count  # whole batches need no new launches
        self.trainer.calibrate(images[:count], labels[:count], size)

    def _evaluate(self) -> evaluation.Evaluation:
        def batches() -> Batches:
            assert self.held_out is not None
            plan = BatchOrder(evaluation.BATCH_SIZE, share=self.job.ranks.share)
            for batch in self.held_out.batches(plan):
                yield batch
                if self.meter is not None:
                    self._between_steps()

        backend, precision = self.trainer.backend, self.options.precision
        self.evaluation = evaluation.measure(
            self.net, batches(), backend, precision, self.job.ranks
        )
        self.net.temperature = self.evaluation.temperature
        return self.evaluation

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
        saved = replace(as_saved(self.net), training=tensors, progress=asdict(self.position))
        storage.write(folder / storage.CHECKPOINT, saved)
        if self.meter is None:
            run_folder.write_metrics(folder, self.position.history)
        self.saved_at = time.monotonic()
