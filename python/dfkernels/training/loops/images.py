"""Is the loop of a classifier: it augments images, calibrates statistics and measures accuracy."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any, Final

import torch

from ...data.augment import alternate_flips, augment, draw_cuts
from ...data.splits.base import ArraySplit, Batches, BatchOrder, IndexedSplit, Split
from ...device_copy import upload
from ...network import LocalNetwork
from .. import evaluation
from .base import TrainingLoop
from .feed import Feed

CALIBRATION_IMAGES: Final = 512
RECORDED: Final = "accuracy", "layer_accuracy", "separation", "balanced_accuracy"  # in each epoch


class ImageLoop(TrainingLoop):
    training: Split
    held_out: Split | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reads = not self.stage or self.job.leads  # the later ranks of a pipeline need no pixel
        data, self.feed = self.training, None
        if self.reads:
            data.keep_on(self.device)
        fused = self.trainer.backend == "triton" and not isinstance(self.net, LocalNetwork)
        if (
            isinstance(data, ArraySplit)
            and data.images.is_cuda
            and fused
            and self.job.ranks.count == 1
        ):
            self.feed = Feed(data, self.settings)

    def _batches(self, epoch: int, seeds: Sequence[int]) -> Generator[tuple[Any, Any], None, None]:
        settings, taken = self.settings, self.position.batches
        plan = BatchOrder(
            settings.batch_size, seeds[0], taken, self._share, self.training.least_batch
        )
        flips = self._alternate_flips(plan, epoch)

        def draws(number: int) -> tuple[int, Any, int]:
            return settings.crop, flips[number] if flips else bool(settings.flip), seeds[1] + number

        if self.feed:
            order = plan.order(self.training.size())[taken:]
            cuts = [draw_cuts(len(each), *draws(n)) for n, each in enumerate(order, taken)]
            yield from self.feed.epoch(order, cuts)
            return
        with closing(self.training.batches(plan)) as batches:
            for number, (images, labels) in enumerate(batches, taken):
                if self.reads:
                    images = upload(images, self.device)
                    images = augment(images, *draws(number), settings.crop_padding)
                yield images, upload(labels, self.device)

    def _measure(self) -> dict[str, Any]:
        found = self._evaluate()
        return {name: getattr(found, name) for name in RECORDED}

    def _finish(self) -> float | None:
        if self.settings.decode_layers == "validation" and self.net.head is None:
            self.net.decode_layers = self._evaluate().best_layers
            return self._evaluate().accuracy
        if self.held_out is not None and self.evaluation is None:  # it had ended before
            self._evaluate()
        return self.position.history[-1].get("accuracy")

    def _share(self, images: int) -> slice:
        """Returns the images of a batch that this rank needs."""
        if self.stage:
            return slice(0, images * self.reads)
        if isinstance(self.net, LocalNetwork):  # a rank with no image of its own runs them all
            return self.job.ranks.share(images) if images >= self.job.ranks.count else slice(images)
        return self.job.ranks.share(images, self.options.group_size)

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
