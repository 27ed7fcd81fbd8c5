"""Is the loop of a classifier: it augments images, calibrates statistics and measures accuracy."""

import sys
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, Final

import torch

from ...backends import takes_gpu
from ...data.augment import Padding, alternate_flips, augment, draw_cuts
from ...data.inspection import problems, summary
from ...data.splits.base import ArraySplit, BatchOrder, IndexedSplit, Split
from ...device_copy import upload
from ...input_stage import medians_of
from ...learner.classes import measure_means
from ...network import LocalNetwork, Network, model_of
from ...tasks import evaluation
from ..config import make_network, open_splits
from .base import TrainingLoop
from .feed import Feed

CALIBRATION_IMAGES: Final = 512


class ImageLoop(TrainingLoop):
    training: Split
    open = staticmethod(open_splits)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.reads = not self.stage or self.job.leads  # the later ranks of a pipeline need no pixel
        if self.reads:
            self.training.keep_on(self.task.device)
        if self.held_out is not None:
            self.held_out.keep_on(torch.device("cpu"))
        data, self.feed, self.padding = self.training, None, self._padding()
        fused = self.trainer.backend == "triton" and isinstance(self.net, Network)
        if fused and self.job.ranks.count == 1 and isinstance(data, ArraySplit):
            self.feed = Feed(data, self.settings, self.padding) if data.images.is_cuda else None

    def _network(self) -> Any:
        data, leads = self.training, self.job.leads
        self.config = config = self.config.for_data(data, takes_gpu(self.config.options.backend))
        net, settings = make_network(config, data, self.held_out), config.settings
        if config.progress and leads:
            flips = "flipped left to right at random" if settings.flip else "not flipped"
            flips += f", and shifted by up to {settings.crop} pixels" * bool(settings.crop)
            lines = *summary.headlines(data, self.held_out), f"training images are {flips}"
            print(*lines, sep="\n", file=sys.stderr)
        if leads and (settings.flip or settings.mirror) and config.chooses:
            problems.check_mirror(data)
        by_groups = isinstance(data, IndexedSplit) and isinstance(net, Network) and not self.staged
        if leads and by_groups:
            self.job.ranks.warn_if_idle(settings.batch_size, config.options.group_size)
        return net

    def _padding(self) -> Padding:
        settings = self.settings
        if settings.crop_padding == "reflect" or not (settings.crop or settings.rotate):
            return None
        if self.config.version < 5:
            return 0
        medians = medians_of(self.training.sample()[0])
        return upload(medians[:, None, None], self.task.device)

    def _batches(self, epoch: int, seeds: Sequence[int]) -> Generator[tuple[Any, Any], None, None]:
        settings, taken = self.settings, self.position.batches
        least, device = self.training.least_batch, self.task.device
        plan = BatchOrder(settings.batch_size, seeds[0], taken, self._share, least)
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
                    images = upload(images, device)
                    images = augment(images, *draws(number), self.padding, settings.rotate)
                yield images, upload(labels, device)

    def _held_out_batches(self) -> Iterator[Any]:
        plan = BatchOrder(evaluation.BATCH_SIZE, share=self.job.ranks.share)
        return iter(self.held_out.batches(plan))

    def _finish(self) -> float | None:
        if isinstance(self.net, Network) and self.net.form == "anchored" and self.net.head is None:
            sample, backend = self.training.sample(), self.engine.backend
            self.net.class_energies = measure_means(model_of(self.net), *sample, backend)
        chooses = self.settings.decode_layers == "validation" and self.net.head is None
        if self.held_out is not None and (chooses or not self.evaluation):  # it had ended before
            self._evaluate()
        if chooses and self.evaluation:
            self.net.decode_layers = self.evaluation.best_layers
            self._evaluate()
        if (found := self.evaluation) and self.job.leads:
            if self.config.progress:
                print(evaluation.describe_classes(found, self.net.class_names, 10), file=sys.stderr)
            evaluation.warn_of_missed_classes(found, self.net.class_names)
        return found.accuracy if chooses and found else self.position.history[-1].get("accuracy")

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
