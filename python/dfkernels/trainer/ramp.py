"""Warms up the number of negatives, so that a run starts with few.

While a network is mostly wrong, the hardest of many negatives beats the positive, and the loss
falls fastest by ignoring the label, from which training never recovers.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Final

import torch
from torch import Tensor

from ..device_copy import AsyncCopy
from ..engines.protocol import StepResult, count_correct

# The ramp ends early once EASY_SHARE of EASY_IMAGES in a row have beaten their negatives.
EASY_IMAGES: Final = 800
EASY_SHARE: Final = 0.93
LEVELS: Final = 1, 3  # negatives in the first fifth of the ramp, and in the rest


class Ramp:
    """Gives fewer negatives in the first ``share`` of a run of ``epochs`` times ``steps``."""

    def __init__(self, share: float, steps: int, epochs: int = 1) -> None:
        self.share, self.steps, self.epochs = share, max(steps, 1), epochs
        self.epoch = self.step = 0
        self.images = 0  # since the last check
        self.correct: Tensor | int = 0  # of those; it stays on the device until the check
        self.easy = self.watching = False
        self.watched: deque[bool] = deque()  # for each step whose result is still to come
        self.verdict: AsyncCopy | None = None  # of the last check on a GPU; the next reads it

    def negatives(self, most: int) -> int:
        """Returns the next step's negatives. There are few levels, as each needs a workspace."""
        progress = (self.epoch + self.step / self.steps) / self.epochs
        count = most
        if progress < self.share and not self.easy:
            count = min(most, LEVELS[progress >= self.share / 5])
        self.watching = count < most
        if not self.watching:
            self.images = self.correct = 0
        elif self.checks_next():
            self._check()
        return count

    def checks_next(self) -> bool:
        return self.images >= EASY_IMAGES

    def _check(self) -> None:
        correct = torch.as_tensor(self.correct)
        verdict = correct >= math.ceil(EASY_SHARE * self.images)
        self.easy = bool(self.verdict and self.verdict.get()) or (verdict.is_cpu and bool(verdict))
        self.verdict = AsyncCopy(verdict)
        self.images = self.correct = 0

    def count(self, images: int) -> None:
        """Counts a step that has been taken."""
        self.step += 1
        self.images += images * self.watching
        self.watched.append(self.watching)

    def observe(self, result: StepResult, decode_layers: Sequence[int]) -> None:
        """Counts the images that a step got right. A pipeline gives that some steps later."""
        if self.watched.popleft():
            self.correct = self.correct + count_correct(result, decode_layers)

    def next_epoch(self) -> None:
        self.epoch += 1
        self.step = self.images = self.correct = 0

    def state(self) -> Tensor:
        """Returns the state to save. Its last value is 1 if the data was found easy, or 2 if the
        next check will find so."""
        easy = self.easy or 2 * bool(self.verdict and self.verdict.get())
        return torch.tensor([self.epoch, self.step, self.images, int(self.correct), easy])

    def load(self, state: Tensor) -> None:
        self.epoch, self.step, self.images, self.correct, easy = state.tolist()
        self.easy, self.verdict = easy == 1, AsyncCopy(torch.tensor(easy == 2))
