"""Runs one stage of a pipeline: a rank's layers, and its exchanges with its two neighbours.

A micro-batch's activations go up once, and the gradients that reach across the cut come back once.
A rank starts on the next micro-batch while it waits for them, and on the next batch once its own
layers are updated. So every gradient is taken at the weights that one process would have.

Under NCCL, two ranks must post their exchanges in the same order, and each blocks the next. Both
follow the order up 0, up 1, down 0, up 2, down 1, and so on. A rank between two others serves the
lower one first.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Final

import torch
import torch.distributed as dist
from torch import Tensor

from ...backends import Backend
from ...device_copy import AsyncCopy, upload
from ...method.model import Model
from ...method.step_options import Options
from ..fused.engine import FusedEngine
from ..fused.faults import error_of
from ..fused.workspace import Buffers
from ..protocol import StepResult
from ..ranks import Ranks, catching_lost_rank

LEAST_MICRO_BATCHES: Final = 8  # in a batch that has the groups for them


class PipelineEngine(FusedEngine):
    def __init__(
        self, model: Model, options: Options, backend: Backend, place: Ranks, own: range
    ) -> None:
        self.place = place
        self.has_below = own.start > 0
        self.has_above = own.stop < len(model.layers)
        self.slots = 1 + self.has_below + self.has_above
        super().__init__(model, options, backend, own=own)
        self.phases = self.plan.phases()
        tops = model.architecture.tops
        self.blocks = slice(bisect_left(tops, own.start), bisect_left(tops, own.stop))
        self.taken = 0  # micro-batches so far, which take the slots in turn
        self.sending: list[list[Any]] = [[] for _ in range(self.slots)]
        self.results = _Results(place, self.state.device)

    def feed(self, images: Tensor, labels: Tensor, negatives: int) -> list[StepResult]:
        """Takes a step, and returns those earlier ones that every rank has now finished."""
        result = self.run(images, labels, negatives, apply=True)
        self.results.add(result, self.state.step_state.fault)
        return self.results.take(leaving=2 * self.place.count)  # more than a rank can be ahead

    def drain(self) -> list[StepResult]:
        for slot in range(self.slots):
            _finish(self.sending[slot])
        return self.results.take(leaving=0)

    def synchronize(self, stepped: bool = True) -> None:
        """Raises any fault on all ranks together. It must follow ``drain``."""
        nothing = self.state.step_state.rate.new_zeros(0)
        self.results.add(StepResult(nothing, nothing), self.state.step_state.fault)
        self.drain()

    def run(
        self, images: Tensor, labels: Tensor, negatives: Any, *, apply: bool, ranks: Any = None
    ) -> StepResult:
        """Takes a batch through this rank's layers. Other ranks' blocks have zeros as results."""
        batch, own = len(labels), self.plan.layers
        largest, loss, goodness = self._begin(batch, negatives, apply)
        loss.zero_(), goodness.zero_()
        parts = [slice(i, min(i + largest.images, batch)) for i in range(0, batch, largest.images)]
        slots = [(self.taken + number) % self.slots for number in range(len(parts))]
        self.taken += len(parts)
        sizes = (replace(largest, images=part.stop - part.start) for part in parts)
        micro_batches = [*map(self._buffers, sizes, slots)]
        below, last = own.start - 1, own.stop - 1

        def expect(number: int) -> list[Any]:
            _finish(self.sending[slots[number]])
            return self._post(dist.irecv, self._activations(micro_batches[number], below), -1)

        def run_phase(number: int, phase: str) -> None:
            applies = apply and number == len(parts) - 1
            self._run_phase(micro_batches[number], phase, batch, number > 0, applies, send=False)

        def finish_deferred(number: int) -> None:
            _finish(self._post(dist.irecv, self._gradients_at(micro_batches[number], last), +1))
            run_phase(number, "deferred")

        arriving = expect(0) if self.has_below else []
        for number, part in enumerate(parts):
            buffers, sending = micro_batches[number], self.sending[slots[number]]
            _finish(arriving)
            _finish(sending)
            if self.has_below and number + 1 < len(parts):
                arriving = expect(number + 1)
            self._load(buffers, images, labels, negatives, part)
            run_phase(number, "to_gradients")
            sending += self._post(dist.isend, self._gradients_at(buffers, below), -1)
            run_phase(number, "to_activations")
            sending += self._post(dist.isend, self._activations(buffers, last), +1)
            loss[self.blocks, part] = buffers.loss[self.blocks]
            goodness[part, :, self.blocks] = self._goodness(buffers)[..., self.blocks]
            if number:
                finish_deferred(number - 1)
        finish_deferred(len(parts) - 1)
        return self._end(loss, goodness)

    def _groups_at_once(self, fitting: int, in_batch: int) -> int:
        """Returns the groups in a micro-batch. With many micro-batches, a pipeline idles less."""
        return max(1, min(fitting // 2, in_batch // LEAST_MICRO_BATCHES))

    def _activations(self, buffers: Buffers, layer: int) -> Iterable[Tensor | None]:
        kept = buffers.selection.kept if buffers.selection and layer >= self.plan.cut else None
        return buffers.layers[layer].h, buffers.layers[layer].statistics, kept

    def _gradients_at(self, buffers: Buffers, layer: int) -> Iterable[Tensor | None]:
        if not (upper_losses := self.plan.upper_losses(layer)):
            return ()
        blocks, tables = self.plan.blocks_of(upper_losses), (buffers.hardest, buffers.late_hardest)
        hardest = (table[blocks] for table in tables if table is not None)
        return buffers.layers[layer].grad_inputs, buffers.layers[layer].sums, *hardest

    def _post(self, start: Callable[..., Any], tensors: Iterable[Any], way: int) -> list[Any]:
        if not (self.has_above if way > 0 else self.has_below):
            return []
        with catching_lost_rank():
            return [start(each, self.place.rank + way) for each in tensors if each is not None]


def _finish(works: list[Any]) -> None:
    with catching_lost_rank():
        while works:
            works.pop(0).wait()


class _Results:
    """Adds up the ranks' parts of each step's result, and their faults, while later steps run.

    They are small, and go from host to host, so that they never stand in a device's queue.
    """

    def __init__(self, place: Ranks, device: torch.device) -> None:
        self.place, self.device, self.group = place, device, dist.new_group(backend="gloo")
        self.mine: deque[tuple[torch.Size, AsyncCopy]] = deque()
        self.summing: deque[tuple[torch.Size, Tensor, Any]] = deque()

    def add(self, part: StepResult, fault: Tensor) -> None:
        faults = part.loss.new_zeros(self.place.count)
        faults[self.place.rank : self.place.rank + 1] = fault
        values = torch.cat([faults, part.loss, part.goodness.flatten()])
        self.mine.append((part.goodness.shape, AsyncCopy(values)))

    def take(self, leaving: int) -> list[StepResult]:
        while len(self.mine) > min(leaving, 1):  # the newest may not have left the device
            shape, later = self.mine.popleft()
            with catching_lost_rank():
                work = dist.all_reduce(values := later.get(), group=self.group, async_op=True)
            self.summing.append((shape, values, work))
        results = []
        while len(self.summing) > leaving:
            shape, values, work = self.summing.popleft()
            _finish([work])
            for code in filter(None, values[: self.place.count].tolist()):
                raise error_of(int(code))
            sums = upload(values[self.place.count :], self.device)
            loss, goodness = sums.split([shape[-1], shape.numel()])
            results.append(StepResult(loss, goodness.view(shape)))
        return results
