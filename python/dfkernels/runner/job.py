"""Joins the processes of one ``train`` call, and lets them take decisions together."""

import atexit
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final

import torch
import torch.distributed as dist

from ..backends import training_device
from ..engines.ranks import Ranks, catching_lost_rank

PARALLEL: Final = ("data", "layers")
DEFAULT_PARALLEL: Final = "data"


class Job:
    """Lets the ranks agree on decisions, over a gloo group that never waits for a GPU."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.leads = ranks, ranks.rank == 0
        self.control = dist.new_group(backend="gloo") if ranks.count > 1 else None
        self.ballots: deque[tuple[torch.Tensor, Any]] = deque()

    def close(self) -> None:
        if self.control is not None:
            dist.destroy_process_group(self.control)
            self.control = None

    def anyone(self, wants: bool, lag: int = 0) -> bool:
        """Tells whether any rank ``wants`` something. With a ``lag`` it answers for that many calls
        ago, so that ranks need not wait for each other. A rank must keep asking, since a call with
        no lag cancels earlier votes."""
        if self.control is None:
            return wants
        with catching_lost_rank():
            votes = torch.tensor([int(wants)])
            self.ballots.append((votes, dist.all_reduce(votes, group=self.control, async_op=True)))
            while len(self.ballots) > lag + 1:
                self.ballots.popleft()[1].wait()
            if len(self.ballots) <= lag:
                return False
            votes, counting = self.ballots.popleft()
            counting.wait()
        return bool(votes)

    def from_leader(self, value: Any) -> Any:
        box = [value]
        if self.control is not None:
            dist.broadcast_object_list(box, src=0, group=self.control)
        return box[0]

    @contextmanager
    def leader_first(self, needed: bool) -> Iterator[None]:
        """Lets the first rank run the block before the others, so that only it downloads."""
        if needed and not self.leads:
            self.anyone(False)
        yield
        if needed and self.leads:
            self.anyone(False)


def is_leader() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def join(distributed: bool | None, backend: str) -> Job:
    """Joins the job that ``torchrun`` started, if there is one and ``distributed`` allows it."""
    joined = dist.is_available() and dist.is_initialized()
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
    if distributed is False or not (joined or launched or distributed):
        return Job(Ranks())
    if launched and not joined:
        gpus = training_device(backend, torch.device("cpu")).type == "cuda"
        if gpus:
            torch.cuda.set_device(_local_gpu())
        dist.init_process_group("cpu:gloo,cuda:nccl" if gpus else "gloo")
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return Job(Ranks.current())


def _local_gpu() -> int:
    """Returns this rank's GPU. All ranks of a machine raise if it has too few."""
    rank, count = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
    if (ranks := int(os.environ.get("LOCAL_WORLD_SIZE", rank + 1))) > count:
        raise ValueError(
            f"this machine runs {ranks} ranks but has {count} GPU(s), and each rank needs its own: "
            "lower --nproc-per-node, or take backend='cpu'"
        )
    return rank
