"""Training on fused kernels: cuts a batch into chunks, and replays the schedule's launches.

Launches are bound to their buffers once, so a step allocates nothing but its result. On a GPU it
never waits for the device either.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends import Backend
from ..backends.operands import Chunk, Feedback, Forward, Launch, Prepare
from ..method.draws import draw_key
from ..method.model import Model
from ..method.step_options import Options
from ..transfer import is_capturing, upload
from . import muon
from .faults import Faults
from .graphs import Graphs
from .plan import Plan
from .protocol import StepResult
from .ranks import Ranks
from .schedule import Schedule
from .state import TrainingState
from .workspace import Buffers, Workspace, bytes_per_image, load_pixels


class FusedEngine:
    def __init__(
        self, model: Model, options: Options, backend: Backend, ranks: Ranks | None = None
    ) -> None:
        self.model, self.options, self.backend = model, options, backend
        self.ranks, self.sums = ranks or Ranks(), list[Any]()  # the sums over ranks under way
        self.key, self.plan = draw_key(options.seed), Plan(model.architecture, options)
        self.graphs = Graphs()
        self._bind()
        self.state = TrainingState(model, options, self.kernels.dtype)
        self.faults = Faults(self.state, self.plan.window, in_step=self.ranks.count > 1)

    def follow(self, model: Model) -> None:
        if model.addresses() == self.bound_to:
            return
        if model.device != self.state.device:
            raise RuntimeError(
                f"the network moved from {self.state.device} to {model.device} after its Trainer "
                "was made: move it back, or make a new Trainer"
            )
        self.model = self.state.model = model
        self._bind()

    def step(self, images: Tensor, labels: Tensor, negatives: Tensor | int) -> StepResult:
        device = self.state.device
        run = partial(self.run, negatives=negatives, apply=True)
        if is_capturing(device):  # into a graph of the user's own
            return run(images, labels)
        replays = self.options.cuda_graph and device.type != "cpu" and self.ranks.count == 1
        if replays and isinstance(negatives, int):
            result = self.graphs.run(run, upload(images, device), upload(labels, device), negatives)
        else:
            result = run(images, labels)
        self.faults.after_step()
        return result

    def gradients(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int
    ) -> dict[str, Tensor]:
        self.synchronize()
        self.run(images, labels, negatives, apply=False)
        self.synchronize(stepped=False)
        pending: dict[str, Tensor] = {}
        for index in range(len(self.model.layers)):
            pending |= self.state.pending(index)
        return {
            name: pending[name].clone(memory_format=torch.contiguous_format)
            for name in self.model.parameters()
        }

    def moments(self, images: Tensor, labels: Tensor, negatives: int) -> list[Tensor]:
        self.synchronize()
        self.run(images, labels, negatives, apply=False, ranks=Ranks())
        self.synchronize(stepped=False)
        return [each.clone() for each in self.state.moments]

    def set_lr(self, lr: float) -> None:
        self.options = replace(self.options, lr=lr)
        self.state.clock.settings[:1].fill_(lr)

    def synchronize(self, stepped: bool = True) -> None:
        self.faults.check_now(stepped)

    def views(self) -> dict[str, Tensor]:
        return self.state.views()

    def run(
        self,
        images: Tensor,
        labels: Tensor,
        negatives: Tensor | int,
        *,
        apply: bool,
        ranks: Ranks | None = None,
    ) -> StepResult:
        """Takes a batch through the kernels, a chunk at a time."""
        batch, architecture = len(images), self.model.architecture
        drawn = negatives if isinstance(negatives, int) else 0
        largest = self._reserve(batch, drawn if isinstance(negatives, int) else negatives.shape[1])
        columns = architecture.classes if architecture.anchored else largest.rows
        loss = self.state.clock.rate.new_empty(len(architecture.tops), batch)
        goodness = loss.new_empty(batch, columns, len(loss))
        ranks = ranks or self.ranks
        share, alone = ranks.share(batch, largest.group_size), ranks.count == 1
        if not alone:
            loss.zero_(), goodness.zero_()

        clock = self.state.clock if apply else None
        self._launch(("begin", apply), lambda: self.kernels.begin(clock))
        for start in range(share.start, share.stop, largest.images):
            part = slice(start, min(start + largest.images, share.stop))
            chunk = replace(largest, images=part.stop - start)
            buffers = self._buffers(chunk)
            load_pixels(buffers.pixels, images[part])
            buffers.labels[:, 0].copy_(upload(labels[part], loss.device))
            if isinstance(negatives, Tensor):
                buffers.labels[:, 1:].copy_(upload(negatives[part], loss.device))
            self._prepare(chunk, start, draw=drawn > 0)
            last = part.stop == share.stop
            self._climb(
                chunk, batch, start > share.start, apply and last and alone, last and not alone
            )
            loss[:, part].copy_(buffers.loss)
            goodness[part].copy_(buffers.goodness.permute(1, 2, 0))
        if not alone:
            self._join_ranks([loss, goodness], idle=share.start == share.stop, apply=apply)
        if apply and self.options.optimizer == "muon":
            muon.move_weights(self.state)
        return StepResult(loss.mean(dim=1), goodness)

    def _send(self, index: int) -> None:
        """Starts summing a layer's gradient over the ranks, while later layers compute."""
        self.sums += self.ranks.start_sums(self.state.gathered(index))

    def _join_ranks(self, results: list[Tensor], idle: bool, apply: bool) -> None:
        layers = [move.layer for move in self.plan if move.kind == "update"]  # as the others send
        fault = self.state.clock.fault
        for index in layers if idle else ():  # the batch has fewer groups than there are ranks
            for tensor in self.state.gathered(index):
                tensor.zero_()
            self._send(index)
        faults = fault.new_zeros(self.ranks.count)
        faults[self.ranks.rank : self.ranks.rank + 1] = fault
        self.sums += self.ranks.start_sums([*results, faults])
        while self.sums:
            self.sums.pop(0).wait()
        fault.copy_(faults.gather(0, faults.abs().argmax(dim=0, keepdim=True)))  # all or none apply
        if apply:
            ops = map(self.state.parameters, layers)
            self._launch("apply", lambda: (each for op in ops for each in self.kernels.apply(op)))

    def _bind(self) -> None:
        """Starts afresh on the network's tensors, wherever they now are."""
        self.kernels = self.backend.bind(self.model, self.options.total_steps or 0)
        self.graphs.clear()
        self.bound_to = self.model.addresses()
        self.space: Workspace | None = None
        self.reserved_for, self.reserved = (0, 0), Chunk(0, 0, 0, 0)
        self.launches: dict[Hashable, list[Launch]] = {}
        self.buffers: dict[Chunk, Buffers] = {}

    def _reserve(self, batch: int, negatives: int) -> Chunk:
        """Chooses the batch's largest chunk, and makes sure that the workspace holds it."""
        if (batch, negatives) == self.reserved_for:
            return self.reserved
        options, shapes, rows = self.options, self.model.shapes, 1 + negatives
        group_size = min(options.group_size or batch, batch)
        each = bytes_per_image(shapes, rows, self.plan.window + 1, self.kernels.dtype.itemsize)
        fitting = self.kernels.images_at_once(each, self.model.architecture.anchored)
        groups = max(1, fitting // group_size)
        images = min(groups * group_size, batch)
        chunk = Chunk(images, rows, group_size, rows if options.norm == "all" else 1)
        held = self.space.largest if self.space else None
        if not held or held.rows != rows or held.images < images or held.groups < chunk.groups:
            self.launches, self.buffers, self.space = {}, {}, None  # free before allocating
            self.graphs.clear()
            self.space = Workspace(self.plan, chunk, self.kernels.dtype, self.state.device)
        self.reserved_for, self.reserved = (batch, negatives), chunk
        return chunk

    def _buffers(self, chunk: Chunk) -> Buffers:
        if chunk not in self.buffers:
            assert self.space is not None
            self.buffers[chunk] = self.space.views(chunk, self.model.embedding)
        return self.buffers[chunk]

    def _prepare(self, chunk: Chunk, start: int, draw: bool) -> None:
        def build() -> Iterable[Launch]:
            shape, source = self.model.shapes[0], self._buffers(chunk).inputs[0]
            op = Prepare(shape, chunk, source, self.state.clock, draw, self.key, start)
            return self.kernels.prepare(op)

        self._launch(("prepare", chunk, start, draw), build)

    def _climb(self, chunk: Chunk, batch: int, accumulate: bool, apply: bool, send: bool) -> None:
        def build() -> Iterable[Launch]:
            for op in Schedule(
                self.plan, self.state, self._buffers(chunk), batch, accumulate, apply
            ):
                if isinstance(op, Forward):
                    yield from self.kernels.forward(op)
                elif isinstance(op, Feedback):
                    yield from self.kernels.feedback(op)
                else:
                    yield from self.kernels.update(op)
                    if send:
                        yield partial(self._send, op.shape.index)

        self._launch(("climb", chunk, batch, accumulate, apply, send), build)

    def _launch(self, key: Hashable, build: Callable[[], Iterable[Launch]]) -> None:
        if key not in self.launches:
            self.launches[key] = list(build())
        for launch in self.launches[key]:
            launch()
