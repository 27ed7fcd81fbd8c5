"""Trains on the fused kernels. It cuts a batch into micro-batches, and runs the plan on each.

Launches are bound to their buffers once, so a step allocates nothing but its result. On a GPU it
never waits for the device either.
"""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from torch import Tensor

from ...backends import Backend
from ...backends.operands import Forward, Launch, MicroBatch, Prepare
from ...device_copy import is_capturing, upload
from ...method.draws import draw_key
from ...method.model import Model
from ...method.plan import Plan
from ...method.rates import treatments
from ...method.step_options import Options
from ..protocol import Drawn, Engine, StepResult
from ..ranks import Ranks
from .binding import OperandBinder, bind_kernels
from .cuda_graphs import GraphCache
from .faults import FaultMonitor
from .own_losses import OwnLoss, weigh
from .state import TrainingState
from .workspace import Buffers, Workspace, bytes_per_image, load_pixels, statistics_loader


class FusedEngine(Engine):
    slots = 1  # micro-batches in flight
    launches: dict[Hashable, list[Launch]]
    forward_only = False  # a batch only leaves the moments of each layer's input

    def __init__(
        self,
        model: Model,
        options: Options,
        backend: Backend,
        ranks: Ranks | None = None,
        own: range | None = None,
    ) -> None:
        self.model, self.options, self.backend = model, options, backend
        self.ranks, self.sums = ranks or Ranks(), list[Any]()  # the sums over ranks under way
        self.key, self.plan = draw_key(options.seed), Plan(model.architecture, options, own)
        self.graphs, self.phases = GraphCache(), {"all": list(self.plan)}
        self.captured: dict[int, object] = {}
        self.checks_on_device = backend.name == "triton"
        self._bind()
        self.state = TrainingState(model, self.plan, self.kernels.dtype)
        weights = options.class_weights
        self.class_weights = self.state.step_state.rate.new_tensor(weights) if weights else None
        self.faults = FaultMonitor(self.state, self.plan.window, in_step=self.ranks.count > 1)

    def follow(self, model: Model) -> None:
        if model.addresses(self.plan.layers) == self.bound_to:
            return
        if model.device != self.state.device:
            raise RuntimeError(
                f"the network moved from {self.state.device} to {model.device} after its Trainer "
                "was made: move it back, or make a new Trainer"
            )
        self.model = self.state.model = model
        self._bind()

    def step(self, images: Tensor | Drawn, labels: Tensor, negatives: Tensor | int) -> StepResult:
        device = self.state.device

        def run(*batch: Tensor) -> StepResult:
            pair = images.take(images.images) if isinstance(images, Drawn) else batch
            return self.run(pair[0], pair[1], negatives, apply=True)

        given = () if isinstance(images, Drawn) else (images, labels)
        if is_capturing(device):  # into a graph of the user's own
            result = run(*given)
            # That graph points into this memory, so it must outlive any later workspace.
            self.captured[id(self.launches)] = self.space, self.kernels, self.launches
            return result
        replays = self.options.cuda_graph and device.type != "cpu" and self.ranks.count == 1
        if replays and isinstance(negatives, int) and not callable(self.options.loss):
            kind = images if isinstance(images, Drawn) else (images.shape, images.dtype)
            inputs = [upload(each, device) for each in given]
            result = self.graphs.run((kind, negatives), run, inputs, device)
        else:
            result = run(*given)
        self._raise_own_error(stepped=True)
        self.faults.after_step()
        return result

    def gradients(self, images: Tensor, labels: Tensor, negatives: Any) -> dict[str, Tensor]:
        self._measure(images, labels, negatives, self.ranks)
        found = ((name, self.state.plane(name, 0), size) for name, size in self.state.sizes.items())
        return {name: each.flatten().clone().view(size) for name, each, size in found}

    def _measure(self, images: Tensor, labels: Tensor, negatives: Any, ranks: Ranks) -> None:
        self.synchronize()
        self.run(images, labels, negatives, apply=False, ranks=ranks)
        self._raise_own_error(stepped=False)
        self.synchronize(stepped=False)

    def moments(self, images: Tensor, labels: Tensor, negatives: int) -> dict[int, Tensor]:
        if self.options.norm == "positives" and self.backend.name == "cpu":  # a GPU would compile
            negatives = min(negatives, 1)
        self.forward_only = True
        try:
            self._measure(images, labels, negatives, Ranks())
        finally:
            self.forward_only = False
        return {index: each.clone() for index, each in self.state.moments.items()}

    def set_rates(self, lr: float, weight_decay: float) -> None:
        decayed = self.options.weight_decay
        super().set_rates(lr, weight_decay)
        self.state.step_state.settings[:1].fill_(lr)
        if weight_decay != decayed:  # the launches hold it as a constant
            self.state.treatments = treatments(self.model.parameters(), self.options)
            self.launches = {}
            self.graphs.clear()

    def synchronize(self, stepped: bool = True) -> None:
        self.faults.check_now(stepped)

    def _raise_own_error(self, stepped: bool) -> None:
        """Raises what a user's loss raised, once the step is undone."""
        launches = chain(*self.launches.values()) if callable(self.options.loss) else ()
        errors = [vars(each).pop("error", None) for each in launches if isinstance(each, OwnLoss)]
        for error in filter(None, errors):
            with suppress(FloatingPointError):
                self.synchronize(stepped)
            raise error

    def views(self) -> dict[str, Tensor]:
        return self.state.views()

    def run(
        self, images: Tensor, labels: Tensor, negatives: Any, *, apply: bool, ranks: Any = None
    ) -> StepResult:
        """Takes a batch through the kernels, one micro-batch at a time."""
        batch, ranks = len(images), ranks or self.ranks
        largest, loss, goodness = self._begin(batch, negatives, apply)
        share, alone = ranks.share(batch, largest.group_size), ranks.count == 1
        if not alone:
            loss.zero_(), goodness.zero_()
        for start in range(share.start, share.stop, largest.images):
            part = slice(start, min(start + largest.images, share.stop))
            buffers = self._buffers(replace(largest, images=part.stop - start))
            self._load(buffers, images, labels, negatives, part)
            last = part.stop == share.stop
            flags = start > share.start, apply and last and alone
            self._run_phase(buffers, "all", batch, *flags, send=last and not alone)
            loss[:, part].copy_(buffers.loss)
            goodness[part].copy_(self._goodness(buffers))
        if not alone:
            self._join_ranks([loss, goodness], idle=share.start == share.stop, apply=apply)
        return self._end(loss, goodness)

    def _begin(self, batch: int, negatives: Any, apply: bool) -> tuple[MicroBatch, Tensor, Tensor]:
        """Starts a step, and returns its largest micro-batch and room for loss and goodness."""
        architecture, step_state = self.model.architecture, self.state.step_state
        count = negatives if isinstance(negatives, int) else negatives.shape[1]
        largest = self._reserve(batch, count)
        for load in self.loaders:
            load()
        if apply:
            self._launch("tick", lambda: self.kernels.launches(step_state))
        loss = step_state.rate.new_empty(len(architecture.tops), batch)
        columns = architecture.classes if architecture.anchored else largest.rows
        return largest, loss, loss.new_empty(batch, columns, len(loss))

    def _goodness(self, buffers: Buffers) -> Tensor:
        """Returns a micro-batch's goodness, as (images, rows or classes, blocks)."""
        if self.options.cascade and self.plan.cut + 1 < self.plan.layers.stop:
            buffers.spread_goodness(self.options.cascade[0])
        return buffers.goodness.permute(1, 2, 0)

    def _end(self, loss: Tensor, goodness: Tensor) -> StepResult:
        if frozen := bisect_left(self.model.architecture.tops, self.options.freeze):
            loss[:frozen].zero_()
        return StepResult(loss.mean(dim=1), goodness)

    def _send(self, index: int) -> None:
        """Starts summing a layer's gradient over the ranks, while later layers compute."""
        self.sums += self.ranks.start_sums(self.state.gathered(index))

    def _join_ranks(self, results: list[Tensor], idle: bool, apply: bool) -> None:
        layers = [each.layer for each in self.plan if each.kind == "update"]  # as the others send
        fault = self.state.step_state.fault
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
            launches = map(self.kernels.launches, map(self.state.parameters, layers))
            self._launch("apply", lambda: chain(*launches))

    def _bind(self) -> None:
        """Binds the kernels to the network's present tensors, and drops every earlier launch."""
        self.kernels = bind_kernels(self.backend, self.model, self.plan.layers)
        self.graphs.clear()
        self.bound_to = self.model.addresses(self.plan.layers)
        self.space: Workspace | None = None
        self.reserved_for, self.reserved = (0, 0), MicroBatch(0, 0, 0, 0)
        self.launches = {}
        self.buffers: dict[tuple[MicroBatch, int], Buffers] = {}

    def _reserve(self, batch: int, negatives: int) -> MicroBatch:
        """Chooses the batch's largest micro-batch, and makes sure that the workspace holds it."""
        if (batch, negatives) == self.reserved_for:
            return self.reserved
        options, shapes, rows = self.options, self.model.shapes, 1 + negatives
        group_size = min(options.group_size or batch, batch)
        reaching = [self.plan.rows_in(shape.index, rows) for shape in shapes]
        alive = self.plan.window + 1 + self.kernels.overlaps
        each = bytes_per_image(shapes, reaching, alive, self.kernels.dtype.itemsize)
        fitting = self.kernels.images_at_once(each, rows)
        groups = self._groups_at_once(max(1, fitting // group_size), batch // group_size)
        # A user's loss may relate the images of a batch to each other, so it gets them all at once.
        images = batch if callable(options.loss) else min(groups * group_size, batch)
        micro_batch = MicroBatch(images, rows, group_size, rows if options.norm == "all" else 1)
        held = self.space.largest if self.space else None
        fits = held and held.images >= images and held.groups >= micro_batch.groups
        if not (held and fits and held.rows == rows):
            self.launches, self.buffers, self.space = {}, {}, None  # free before allocating
            self.graphs.clear()
            place = self.kernels.dtype, self.state.device, self.slots, self.kernels.overlaps
            self.space = Workspace(self.plan, micro_batch, *place)
            fixed, layers = self.space.fixed.items(), self.model.layers
            self.loaders = [statistics_loader(table, *layers[index][2:4]) for index, table in fixed]
        self.reserved_for, self.reserved = (batch, negatives), micro_batch
        return micro_batch

    def _groups_at_once(self, fitting: int, in_batch: int) -> int:
        return fitting

    def _buffers(self, micro_batch: MicroBatch, slot: int = 0) -> Buffers:
        if (key := (micro_batch, slot)) not in self.buffers:
            assert self.space is not None
            self.buffers[key] = self.space.views(micro_batch, self.model.embedding, slot)
        return self.buffers[key]

    def _load(
        self, buffers: Buffers, images: Tensor, labels: Tensor, negatives: Tensor | int, part: slice
    ) -> None:
        device, draw = self.state.device, isinstance(negatives, int) and negatives > 0
        buffers.labels[:, 0].copy_(upload(labels[part], device))
        if 0 not in self.plan.layers:
            return
        load_pixels(buffers.pixels, images[part], self.model.stage)
        if isinstance(negatives, Tensor):
            buffers.labels[:, 1:].copy_(upload(negatives[part], device))
        given = self.model.shapes[0], buffers.micro_batch, buffers.prepared, self.state.step_state
        op = Prepare(*given, draw, self.key, part.start)
        self._launch(("prepare", buffers, part.start, draw), lambda: self.kernels.launches(op))

    def _run_phase(
        self, buffers: Buffers, phase: str, batch: int, accumulate: bool, apply: bool, send: bool
    ) -> None:
        def build() -> Iterable[Launch]:
            binder = OperandBinder(self.plan, self.state, buffers, batch, accumulate, apply)
            before, actions = None, self.phases[phase]
            for action in (x for x in actions if x.kind == "forward" or not self.forward_only):
                op = binder.of(action)
                yield from self.kernels.launches(op, before)
                if self.forward_only:
                    yield partial(self.state.add_moments, action.layer, op, batch, accumulate)
                elif isinstance(op, Forward) and op.epilogue.loss:
                    if callable(function := self.options.loss):
                        shape = self.model.shapes[action.layer]
                        yield OwnLoss(function, op, shape, buffers.labels, self.model)
                    elif self.class_weights is not None:
                        yield partial(weigh, op.epilogue, buffers.labels, self.class_weights)
                if send and action.kind == "update":
                    yield partial(self._send, action.layer)
                before = op

        self._launch((phase, buffers, batch, accumulate, apply, send, self.forward_only), build)

    def _launch(self, key: Hashable, build: Callable[[], Iterable[Launch]]) -> None:
        if key not in self.launches:
            self.launches[key] = list(build())
        self.kernels.run(self.launches[key])
