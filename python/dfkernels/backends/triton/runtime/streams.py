"""Spreads the launches of a CUDA graph over streams, so that each waits only for what it must.

A launch waits for the earlier ones that write what it touches, or read what it writes. In local
learning, that leaves only the statistics, the fold and the forward pass on the critical path. A
layer's loss, dgrad and update run beside the next layers' forward passes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...operands import Launch
from ..blocks.signature import Read, Written
from .launch import KernelLaunch

Spans = list[tuple[int, int]]


@dataclass(frozen=True)
class Task:
    """Is work in PyTorch that says what it touches, as a kernel's launch does."""

    work: Callable[[], None]
    reads: list[Tensor]
    writes: list[Tensor]

    def __call__(self) -> None:
        self.work()


def _spans(tensors: Sequence[Tensor]) -> Spans:
    lengths = (
        1 + sum((side - 1) * stride for side, stride in zip(each.shape, each.stride(), strict=True))
        for each in tensors
    )
    pairs = zip(tensors, lengths, strict=True)
    return [(each.data_ptr(), each.data_ptr() + n * each.itemsize) for each, n in pairs]


def _touches(launch: Launch) -> tuple[Spans, Spans]:
    """A launch that does not say what it touches may write anything."""
    if isinstance(launch, KernelLaunch):
        return _spans(launch.tensors(Read)), _spans(launch.tensors(Written))
    if isinstance(launch, Task):
        return _spans(launch.reads), _spans(launch.writes)
    return [], [(0, 2**64)]


def _overlap(some: Spans, others: Spans) -> bool:
    return any(begin < stop and start < end for begin, end in some for start, stop in others)


def waits_of(launches: Sequence[Launch]) -> tuple[list[list[int]], list[set[int]]]:
    """Returns the launches that each one waits for, the latest first, and all that it follows."""
    touched, waits, follows = [*map(_touches, launches)], list[list[int]](), list[set[int]]()
    for index, (reads, writes) in enumerate(touched):
        waits.append([])
        follows.append(set())
        for earlier in reversed(range(index)):
            if earlier in follows[index]:
                continue
            read, written = touched[earlier]
            if _overlap(reads + writes, written) or _overlap(writes, read):
                waits[index].append(earlier)
                follows[index] |= {earlier, *follows[earlier]}
    return waits, follows


def run_side_by_side(launches: Sequence[Launch], device: torch.device) -> None:
    """Forks from the current stream, and joins it again. A launch takes a stream whose last launch
    it follows anyway, so the streams add no order of their own."""
    main = torch.cuda.current_stream(device)
    start, events = main.record_event(), list[torch.cuda.Event]()
    streams, last = [main], [-1]
    for index, (waits, follows) in enumerate(zip(*waits_of(launches), strict=True)):
        free = [lane for lane, each in enumerate(last) if each < 0 or each in follows]
        if not free:
            free = [len(streams)]
            streams.append(torch.cuda.Stream(device))
            streams[-1].wait_event(start)
            last.append(-1)
        lane = max(free, key=last.__getitem__)
        for earlier in waits:
            if earlier != last[lane]:
                streams[lane].wait_event(events[earlier])
        with torch.cuda.stream(streams[lane]):
            launches[index]()
        events.append(streams[lane].record_event())
        last[lane] = index
    for stream in streams[1:]:
        main.wait_stream(stream)
