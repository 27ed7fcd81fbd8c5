"""The trainer of one rank of a pipeline, which holds only its own layers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..engines import stages
from ..engines.pipeline import StageEngine
from ..engines.plan import Plan
from ..engines.protocol import StepResult
from ..engines.ranks import Ranks, reaching_others
from ..method.architecture import layer_of
from ..method.step_options import Options
from ..network import model_of
from .step import Trainer


class Stage(Trainer):
    """``feed`` and ``drain`` take the place of ``step``. All ranks make the same calls."""

    _engine: StageEngine

    def _make_engine(self, options: Options, device: torch.device, ranks: Ranks) -> StageEngine:
        if not self._backend.fused:
            raise ValueError(
                "parallel='layers' needs the 'cpu' or 'triton' back end, and a rule other than 'bp'"
            )
        self._stages = stages.cut(Plan(self.net.architecture, options), ranks.count)
        self.layers, self._holders = self._stages[ranks.rank], 0
        self._release()
        self.net.to(device)
        return StageEngine(model_of(self.net), options, self._backend, ranks, self.layers)

    def feed(self, images: Any, labels: Any) -> list[StepResult]:
        """Takes a step, and returns the results of earlier ones, in order, as they are complete."""
        images, labels = self._checked(images, labels)
        # The ramp must see what one process would have seen.
        results = self.drain() if self._ramp and self._ramp.looks_next() else []
        most = self._engine.options.negatives
        negatives = self._negatives(
            None, labels, self._ramp.negatives(most) if self._ramp else most
        )
        assert isinstance(negatives, int)
        if self._ramp:
            self._ramp.count(len(labels))
        with torch.inference_mode(False):
            self._engine.follow(model_of(self.net))
            return results + self._seen(self._engine.feed(images, labels, negatives))

    def drain(self) -> list[StepResult]:
        """Waits for every rank, and returns the remaining results."""
        return self._seen(self._engine.drain())

    @contextmanager
    def whole(self) -> Iterator[None]:
        """Within it, every rank has the whole network."""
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
            with reaching_others():
                dist.broadcast(tensor.data, src=owner)

    def state_dict(self) -> dict[str, Tensor]:
        """On the first rank, that of one process."""
        mine = {name: each.cpu() for name, each in super().state_dict().items()}
        parts: list[Any] | None = None if self.layers.start else [None] * len(self._stages)
        with reaching_others():
            dist.gather_object(mine, parts, dst=0, group=self._engine.results.group)
        return {name: each for part in parts or [mine] for name, each in part.items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        super().load_state_dict({name: state[name] for name in self._views() if name in state})

    def _seen(self, results: list[StepResult]) -> list[StepResult]:
        for result in results if self._ramp else ():
            assert self._ramp is not None
            self._ramp.see(result, self.net.decode_layers)
        return results

    def _release(self) -> None:
        for name, tensor in model_of(self.net).tensors().items():
            if layer_of(name) not in self.layers:
                tensor.data = tensor.new_empty(0)
