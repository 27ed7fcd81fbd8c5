"""Trains one stage of a pipeline. Each rank holds only its own layers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..backends import Backend
from ..engines.pipeline import partition
from ..engines.pipeline.engine import PipelineEngine
from ..engines.protocol import StepResult
from ..engines.ranks import Ranks, catching_lost_rank
from ..method.architecture import layer_of
from ..method.plan import Plan
from ..method.step_options import Options
from ..network import model_of
from .step import Trainer


class PipelineTrainer(Trainer):
    """Takes steps by ``feed`` and ``drain`` in place of ``step``. All ranks call them alike."""

    _engine: PipelineEngine

    def _make_engine(
        self, options: Options, backend: Backend, device: torch.device, ranks: Ranks
    ) -> PipelineEngine:
        if not backend.fused:
            raise ValueError("parallel='layers' needs the 'cpu' or 'triton' back end, and no 'bp'")
        if callable(options.loss):
            raise ValueError("parallel='layers' never has a whole batch's goodness for your loss")
        self._stages = partition.cut(Plan(self.net.architecture, options), ranks.count)
        self.layers, self._holders = self._stages[ranks.rank], 0
        self._release()
        self.net.to(device)
        return PipelineEngine(model_of(self.net), options, backend, ranks, self.layers)

    def feed(self, images: Any, labels: Any) -> list[StepResult]:
        """Takes a step, and returns the results of earlier ones, in order, as they are complete."""
        # The ramp must see what one process would have seen.
        results = self.drain() if self._ramp and self._ramp.checks_next() else []
        return results + self._observe(self._advance(self._engine.feed, images, labels, None))

    def close(self) -> None:
        dist.destroy_process_group(self._engine.results.group)

    def drain(self) -> list[StepResult]:
        """Waits for every rank, and returns the remaining results."""
        return self._observe(self._engine.drain())

    @contextmanager
    def whole(self) -> Iterator[None]:
        """Gives every rank the whole network for the length of the block."""
        self.gather()
        try:
            yield
        finally:
            self._holders -= 1
            if not self._holders:
                self._release()

    def gather(self) -> None:
        self._holders += 1
        sizes = self.net.architecture.tensor_shapes()
        for name, tensor in model_of(self.net).tensors().items():
            if not tensor.numel():
                tensor.data = tensor.new_empty(sizes[name])
            owner = next(r for r, layers in enumerate(self._stages) if layer_of(name) in layers)
            with catching_lost_rank():
                dist.broadcast(tensor.data, src=owner)

    def state_dict(self) -> dict[str, Tensor]:
        """Returns, on the first rank, the state that a single process would have."""
        mine = {name: each.cpu() for name, each in super().state_dict().items()}
        parts: list[Any] | None = None if self.layers.start else [None] * len(self._stages)
        with catching_lost_rank():
            dist.gather_object(mine, parts, dst=0, group=self._engine.results.group)
        return {name: each for part in parts or [mine] for name, each in part.items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        super().load_state_dict({name: state[name] for name in self._views() if name in state})

    def _release(self) -> None:
        for name, tensor in model_of(self.net).tensors().items():
            if layer_of(name) not in self.layers:
                tensor.data = tensor.new_empty(0)
