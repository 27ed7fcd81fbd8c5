"""Replays a step from a CUDA graph, so that the host makes one launch in place of dozens."""

import gc
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from typing import Final

import torch
from torch import Tensor

from ..protocol import StepResult

MOST_GRAPHS: Final = 8  # a run has two batch sizes; a loader of every size must not fill the GPU

Step = Callable[..., StepResult]


class GraphCache:
    """Keeps a CUDA graph for each shape of batch. The first such step runs eagerly, to compile and
    allocate, and the second is captured."""

    def __init__(self) -> None:
        self._seen: set[Hashable] = set()
        self._captured: dict[Hashable, Step] = {}

    def clear(self) -> None:
        """Forgets every graph, which is needed once the memory that they use has moved."""
        self._seen.clear()
        self._captured.clear()

    def run(
        self, kind: Hashable, step: Step, inputs: Sequence[Tensor], device: torch.device
    ) -> StepResult:
        if kind not in self._captured:
            if kind not in self._seen or len(self._captured) == MOST_GRAPHS:
                result = step(*inputs)
                self._seen.add(kind)
                return result
            self._captured[kind] = capture(step, [each.detach().clone() for each in inputs], device)
        return self._captured[kind](*inputs)


def capture(step: Step, places: Sequence[Tensor], device: torch.device) -> Step:
    """Returns what copies a batch to its ``places``, and replays the step on it."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    # Other threads, such as a DataLoader's, may go on using the GPU.
    recording = torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local")
    with ExitStack() as stack:
        if gc.isenabled():  # if it destroyed an old graph, that would abort the capture
            gc.disable()
            stack.callback(gc.enable)
        with torch.cuda.device(device), recording:
            result = step(*places)

    def replay(*inputs: Tensor) -> StepResult:
        for place, each in zip(places, inputs, strict=True):
            place.copy_(each.detach())
        graph.replay()
        return StepResult(*(each.clone() for each in result))

    return replay
