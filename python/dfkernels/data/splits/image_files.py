"""Holds a split as a list of image files, which are decoded when they are used."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Final

import torch
from torch import Tensor

from ...checks.scale import in_unit_range
from .. import images
from ..image_survey import ImageSurvey
from ..labels import encode
from ..table_options import Reading
from .base import Batch, Batches, BatchOrder, IndexedSplit

MOST_KEPT_BYTES: Final = 1 << 30  # of decoded images, which a run then need not decode again


class FileSplit(IndexedSplit):
    kept: Tensor | None = None

    def __init__(self, files: Sequence[images.Source], labels: Any, how: Reading) -> None:
        self.paths, self.survey = files, ImageSurvey(files)
        self.input_shape = how.shape or self.survey.shape(how.size)
        self.names, self.labels = encode(labels, len(files))
        self.rows = torch.arange(len(files))
        self.survey.check_one_scale(self.input_shape)
        self.survey.check(self.input_shape)
        if self.survey.floats:  # they are taken as they are, like arrays of floats
            self.integers, self.unit_range = False, in_unit_range(self.sample()[0])

    def read(self, rows: Tensor) -> Tensor:
        if self.kept is None:
            return self._decode(rows)
        if len(missing := rows[~self.is_kept[rows]]):
            self.kept[missing], self.is_kept[missing] = self._decode(missing), True
        return self.kept.index_select(0, rows)

    def _decode(self, rows: Tensor) -> Tensor:
        return images.decode_all([self.paths[row] for row in rows.tolist()], self.input_shape)

    def keep_on(self, device: torch.device) -> None:
        if 4 * len(self.rows) * math.prod(self.input_shape) <= MOST_KEPT_BYTES:
            self.kept = torch.empty(len(self.paths), *self.input_shape, dtype=torch.float32)
            self.is_kept = torch.zeros(len(self.paths), dtype=torch.bool)

    def digests(self) -> list[int]:
        return [images.digest(self.paths[row]) for row in self.rows.tolist()]

    def _batches(self, plan: BatchOrder) -> Batches:
        """Threads decode the next batches while this one trains: Pillow and the kernels both
        release the interpreter's lock."""
        if self.kept is not None and self.is_kept[self.rows].all():
            yield from super()._batches(plan)
            return
        workers = min(max(torch.get_num_threads() // 2, 1), 8)

        def load(indices: Tensor) -> Batch:
            mine = plan.share(len(indices))
            pixels = self.read(self.rows[indices[mine]])
            if len(pixels) < len(indices):
                pixels, some = torch.zeros(len(indices), *self.input_shape), pixels
                pixels[mine] = some
            return pixels, self.labels[indices]

        pending: deque[Future[Batch]] = deque()
        with ThreadPoolExecutor(workers, "dfkernels-decode") as pool:
            for indices in plan.order(len(self.rows))[plan.skip :]:
                pending.append(pool.submit(load, indices))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
