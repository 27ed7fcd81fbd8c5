"""Implements data parallelism. Each rank sees the whole batch, and takes some of its groups."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor


class RankLostError(ConnectionError):
    """Another rank no longer answers."""


@contextmanager
def catching_lost_rank() -> Iterator[None]:
    """Turns gloo's plain RuntimeError for a broken link into a RankLostError. It must enclose
    nothing but exchanges."""
    try:
        yield
    except RuntimeError as error:
        raise RankLostError(
            f"rank {dist.get_rank()} has lost another rank, so the job ends. Any checkpoint is "
            f"whole, and can be resumed. The cause: {error}"
        ) from error


@dataclass(frozen=True)
class Ranks:
    """Identifies this process among those of a job. For one process alone, exchanges do nothing."""

    rank: int = 0
    count: int = 1

    @staticmethod
    def current() -> "Ranks":
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group first")
        return Ranks(dist.get_rank(), dist.get_world_size())

    def share(self, images: int, group_size: int | None = 1) -> slice:
        """Returns this rank's images, which are whole groups. There may be none."""
        size = group_size or images
        groups = -(-images // size)
        start, stop = (-(-groups * rank // self.count) for rank in (self.rank, self.rank + 1))
        return slice(min(start * size, images), min(stop * size, images))

    def warn_if_idle(self, batch_size: int, group_size: int | None) -> None:
        groups = -(-batch_size // (group_size or batch_size))
        if groups < self.count:
            warnings.warn(
                f"only {groups} of {self.count} ranks will have work: each takes whole groups, "
                f"with batch_size={batch_size} and group_size={group_size}",
                stacklevel=4,
            )

    def start_sums(self, tensors: Iterable[Tensor]) -> list[Any]:
        """Starts adding up each tensor over the ranks, in place."""
        return [dist.all_reduce(each, async_op=True) for each in tensors if self.count > 1]

    def add_up(self, tensors: Iterable[Tensor]) -> None:
        for work in self.start_sums(tensors):
            work.wait()

    def gather(self, value: Any, own: bool = True) -> list[Any]:
        """Returns each rank's value, or only those of the others."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return [each for rank, each in enumerate(values) if own or rank != self.rank]

    def copy_first(self, tensors: Iterable[Tensor]) -> None:
        """Gives every rank the values that rank 0 has."""
        for tensor in tensors if self.count > 1 else ():
            whole = tensor.detach().contiguous()
            dist.broadcast(whole, src=0)
            tensor.detach().copy_(whole)
