"""Replays a step from a CUDA graph, so that the host makes one launch in place of dozens."""

import gc
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Final, NamedTuple

import torch
from torch import Tensor

from ..protocol import StepResult

MOST_GRAPHS: Final = 8  # a run has two batch sizes; a loader of every size must not fill the GPU

Step = Callable[[Tensor, Tensor], StepResult]


class CapturedStep(NamedTuple):
    replay: Callable[[], None]
    images: Tensor
    labels: Tensor
    result: StepResult


class GraphCache:
    """Keeps a CUDA graph for each shape of batch. The first such step runs eagerly, to compile and
    allocate, and the second is captured."""

    def __init__(self) -> None:
        self._seen: set[Hashable] = set()
        self._captured: dict[Hashable, CapturedStep] = {}

    def clear(self) -> None:
        """Forgets every graph, which is needed once the memory that they use has moved."""
        self._seen.clear()
        self._captured.clear()

    def run(self, step: Step, images: Tensor, labels: Tensor, negatives: int) -> StepResult:
        kind = images.shape, images.dtype, negatives
        if kind not in self._captured:
            if kind not in self._seen or len(self._captured) == MOST_GRAPHS:
                result = step(images, labels)
                self._seen.add(kind)
                return result
            self._captured[kind] = capture(step, images.detach().clone(), labels.clone())
        graph = self._captured[kind]
        graph.images.copy_(images.detach())
        graph.labels.copy_(labels)
        graph.replay()
        return StepResult(*(each.clone() for each in graph.result))


def capture(step: Step, images: Tensor, labels: Tensor) -> CapturedStep:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(images.device)
    # Other threads, such as a DataLoader's, may go on using the GPU.
    recording = torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local")
    with _collector_paused(), torch.cuda.device(images.device), recording:
        result = step(images, labels)
    return CapturedStep(graph.replay, images, labels, result)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Keeps the garbage collector from destroying an old graph, which would abort a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
