"""Runs this rank's rows of one batch through a task, and gathers their losses and goodness."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch._functorch import config as compiler_config

from ..ranks import Ranks
from ..task import Task
from .batches import count_rows, take_rows, to_device


@dataclass
class Objective:
    task: Task
    batch: tuple[Any, Any]
    ranks: Ranks
    is_whole: bool  # every rank has this batch, and takes its share of it
    autocast: torch.dtype | None  # of the forward passes
    weight: float  # of each loss in the gradients

    def __post_init__(self) -> None:
        self.count = count_rows(*self.batch)
        self.rows = self.ranks.share(self.count) if self.is_whole else slice(0, self.count)
        self.own_rows, self.device = self.rows.stop - self.rows.start, self.task.device
        # A rank that has no row repeats the others', and counts for nothing.
        if 0 < self.own_rows < self.count:
            self.batch = take_rows(self.batch, self.rows, self.count)
        self.inputs, self.targets = to_device(self.batch, self.device)
        self.terms: dict[str, Tensor] = {}  # each has a value for each block, over all ranks
        self.scores: list[Tensor] = []

    def modules(self, blocks: range) -> list[nn.Module]:
        return [*self.task.net.blocks][blocks.start : blocks.stop]

    @contextmanager
    def _forward_pass(self) -> Iterator[None]:
        """Autocast's cache would keep weights that have been stepped since. What is compiled here
        may be differentiated twice, so it must not give its saved tensors away."""
        casting = torch.autocast(self.device.type, self.autocast, bool(self.autocast), False)
        with casting, compiler_config.patch(donated_buffer=False):
            yield

    def forward(self, blocks: range, tops: Collection[int], value: Any) -> Any:
        with self._forward_pass():
            for index in blocks:
                value = self.task.net.run_block(index, value)
                if index not in tops:
                    self.scores += self.task.goodness(index, value)
        return value

    def loss(self, index: int, h: Any) -> Tensor | None:
        """Returns this rank's part of a block's loss, or None if all its targets are ignored."""
        with self._forward_pass():
            output = self.task.net.run_head(index, h)
            self.scores += self.task.goodness(index, h, output)
            terms, counts = self.task.loss(index, output, self.targets)
        rows, like = self.own_rows * counts, terms["loss"].new_empty(0)
        like = like.to(torch.promote_types(like.dtype, torch.float32))
        values = torch.stack([each.detach().to(like) for each in terms.values()])
        total = rows
        if self.ranks.count > 1:
            sums = torch.cat([values * rows if rows else values.zero_(), like.new_tensor([rows])])
            self.ranks.add_up([sums])
            values, total = sums[:-1] / sums[-1], int(sums[-1])
        if not total:
            return None
        for name, value in zip(terms, values, strict=True):
            self.terms.setdefault(name, like.new_zeros(len(self.task.net.blocks)))[index] = value
        self._check_finite(self.terms["loss"].isfinite())
        return terms["loss"] * (self.weight * rows / total) if rows else None

    def goodness(self) -> Tensor:
        """A batch that counts for nothing has no rows."""
        if not self.scores:
            return torch.empty(self.count * bool(self.terms), 0, len(self.task.net.blocks))
        mine = torch.stack([each.view(len(self.targets), -1) for each in self.scores], dim=2)
        whole = mine.new_zeros(self.count, *mine.shape[1:])
        whole[self.rows] = mine[: self.own_rows]
        self.ranks.add_up([whole])
        self._check_finite(whole.isfinite().flatten(0, 1).all(dim=0))
        return whole

    def _check_finite(self, finite: Tensor) -> None:
        if not finite.all():
            index, own = int((~finite).nonzero()[0]), callable(self.task.options.optimizer)
            raise FloatingPointError(
                f"the loss of block {index} (blocks.{index}) is not finite, so the step was not "
                f"applied{' to the blocks that it reaches, or to any above' * own}. Try a lower lr"
            )
