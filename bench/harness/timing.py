"""Times contenders in turns, so that a machine's drift falls on all of them alike."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable, Mapping

import torch

Work = Callable[[], object]

TURN_SECONDS = 1.0
# A contender this many times slower than the first, which is ours, is timed in one round only.
HOPELESS = 15


def keep_freed_memory() -> None:
    """By default glibc hands large tensors back to the system, and PyTorch then spends a third of
    a step on page faults. We allocate nothing in a step, so this helps only the baselines."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, -1)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def turn(work: Work, seconds: float = TURN_SECONDS) -> float:
    """Returns the seconds that a call takes, averaged over at least one call."""
    calls, start = 0, time.perf_counter()
    while not calls or time.perf_counter() - start < seconds:
        work()
        calls += 1
    return (time.perf_counter() - start) / calls


def take_turns(
    contenders: Mapping[str, Work], rounds: int, seconds: float = TURN_SECONDS
) -> dict[str, float]:
    """Returns each contender's median over the rounds, after a call that compiles and allocates."""
    for work in contenders.values():
        work()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    ours = next(iter(times.values()))
    for _ in range(rounds):
        for name, work in contenders.items():
            if not times[name] or times[name][0] < HOPELESS * ours[0]:
                times[name].append(turn(work, seconds))
    return {name: statistics.median(values) for name, values in times.items()}


def has_bfloat16() -> bool:
    """Tells whether PyTorch has fast bfloat16 convolutions for this processor. Without them,
    autocast is many times slower than float32."""
    return bool(torch.ops.mkldnn._is_mkldnn_bf16_supported())


def fastest_autocast(make: Callable[[torch.dtype | None], Work]) -> torch.dtype | None:
    """Returns bfloat16 if the work that ``make`` builds is faster with it, and otherwise None."""
    if not has_bfloat16():
        return None
    plain, narrow = (make(dtype) for dtype in (None, torch.bfloat16))
    seconds = take_turns({"plain": plain, "narrow": narrow}, rounds=3, seconds=0.2)
    return torch.bfloat16 if seconds["narrow"] < seconds["plain"] else None
