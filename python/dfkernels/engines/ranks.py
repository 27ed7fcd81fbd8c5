"""Data parallelism on ``torch.distributed``. Each rank sees a whole batch and takes some groups."""

import atexit
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """The default is one process alone, for which every exchange does nothing."""

    rank: int = 0
    count: int = 1

    @staticmethod
    def current() -> "Ranks":
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group first")
        return Ranks(dist.get_rank(), dist.get_world_size())

    def share(self, images: int, group_size: int | None = 1) -> slice:
        """This rank's whole groups. There may be none."""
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

    def copy_first(self, tensors: Iterable[Tensor]) -> None:
        """Gives every rank the values that rank 0 has."""
        for tensor in tensors if self.count > 1 else ():
            whole = tensor.detach().contiguous()
            dist.broadcast(whole, src=0)
            tensor.detach().copy_(whole)


class Job:
    """The processes of one ``train`` call, and their decisions, which never wait for a GPU."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.leads = ranks, ranks.rank == 0
        self.control = dist.new_group(backend="gloo") if ranks.count > 1 else None

    def anyone(self, wants: bool) -> bool:
        if self.control is None:
            return wants
        votes = torch.tensor([int(wants)])
        dist.all_reduce(votes, group=self.control)
        return bool(votes)

    def from_leader(self, value: Any) -> Any:
        box = [value]
        if self.control is not None:
            dist.broadcast_object_list(box, src=0, group=self.control)
        return box[0]

    @contextmanager
    def leader_first(self, needed: bool) -> Iterator[None]:
        """So that only one rank downloads."""
        if needed and not self.leads:
            self.anyone(False)
        yield
        if needed and self.leads:
            self.anyone(False)


def is_leader() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def join(distributed: bool | None, on_cpu: bool) -> Job:
    """Joins the job that ``torchrun`` started, if there is one and ``distributed`` allows it."""
    joined = dist.is_available() and dist.is_initialized()
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
    if distributed is False or not (joined or launched or distributed):
        return Job(Ranks())
    if launched and not joined:
        gpus = torch.cuda.is_available() and not on_cpu
        if gpus:
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
        dist.init_process_group("cpu:gloo,cuda:nccl" if gpus else "gloo")
        atexit.register(_leave)
    return Job(Ranks.current())


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
