"""Is the engine that trains a ``LocalNetwork``, with autograd inside each window."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Final

import torch
from torch import Tensor, nn

from ...backends import Backend
from ...input_stage import moments_of
from ...method.draws import draw_key
from ...method.initial import along_residuals, draw_projections
from ...method.plan import Plan
from ...method.step_options import Options
from ..autograd import AutogradEngine
from ..optimiser import Optimiser, check_gradients, norm_of, not_finite
from ..protocol import StepResult
from ..ranks import Ranks
from ..task import Task
from .graphs import add, take_gradients
from .module_state import in_mode, keeping_buffers
from .objective import Objective
from .optimisers import OwnOptimisers
from .windows import Windows

_BATCH_NORMS: Final = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
_COMPILER: Final[Any] = torch.compiler.config
Named = dict[str, Any]  # a gradient or None, by the name of its parameter


def _plan_of(net: Any, options: Options) -> Plan:
    """Backpropagation is the plan with only the last loss, whose window covers every block."""
    if options.rule != "bp":
        return Plan(net.architecture, options)
    *lower, last = net.architecture.layers
    layers = (*(replace(each, scored=False) for each in lower), last)
    return Plan(replace(net.architecture, layers=layers), replace(options, window=None))


def _norms(*modules: nn.Module) -> list[Any]:
    return [
        each for module in modules for each in module.modules() if isinstance(each, _BATCH_NORMS)
    ]


class LocalEngine(AutogradEngine):
    optimiser: Any  # an `Optimiser`, or a user's `OwnOptimisers`
    stepped = False

    def __init__(self, task: Task, backend: Backend, ranks: Ranks) -> None:
        self.task, self.net, self.backend, self.ranks = task, task.net, backend, ranks
        self.options = options = task.options
        self.projections = draw_projections(self.net.architecture, options, along_residuals)
        self.windows = Windows(_plan_of(self.net, options), self.projections)
        self.rows: int | None = None  # of the largest batch so far
        self.sums: Named = {}  # of the batches that are `waiting` for a step
        self.due = defaultdict[int, list[str]](list)  # these may step once that loss is done
        self.learning, users = self._learning()
        if not any(each.requires_grad for each in self.learning.values()):
            raise ValueError("nothing can learn: every parameter has requires_grad=False")
        self.optimiser = Optimiser(own_modules=True)
        if callable(options.optimizer):
            self.optimiser = OwnOptimisers(options, self.learning, users)
            self.options = replace(options, lr=self.optimiser.lr)
            for name in users if options.accumulate == 1 and options.clip is None else ():
                self.due[self.windows.reaching[users[name]][-1]].append(name)
            self.due.pop(self.windows.tops[-1], None)
        self._fit_optimiser()
        if options.rule == "bp":  # no other block learns to score
            self.net.decode_layers = [len(self.net.architecture.tops) - 1]

    def _learning(self) -> tuple[dict[str, Tensor], dict[str, int]]:
        """Returns the parameters that ``freeze`` leaves, and the last block that holds each, itself
        or in a head that has a loss. A shared one has its first name, and is frozen if any of its
        blocks is. A head that a frozen block shares still learns."""
        net, first, last = self.net, self.options.freeze, dict[Tensor, int]()
        for index in range(first, len(net.blocks)):
            last |= dict.fromkeys(net.weights_of(index, index in self.windows.tops), index)
        frozen = {each for index in range(first) for each in net.weights_of(index, False)}
        found = {k: p for k, p in net.named_parameters() if p in last and p not in frozen}
        return found, {name: last[each] for name, each in found.items()}

    def group(self, batch: int) -> int | None:
        return batch if any(each.training for each in _norms(self.net)) else None

    def describe(self) -> str:
        return str(self.net.describe(self.backend, self.rows))

    def follow(self, model: object) -> None:
        found, known, own = self._learning()[0], self.learning, callable(self.options.optimizer)
        for name in sorted(found.keys() | known.keys()):
            if name not in found or name not in known or (own and found[name] is not known[name]):
                raise ValueError(f"the parameter {name} has come or gone: make a new Trainer")
        self.learning = found
        if own and self.options.weight_decay:
            raise ValueError("weight_decay is for 'adam' and 'muon': give it to your own optimizer")

    def _fit_optimiser(self) -> None:
        """Comes after the forward pass too, in which a lazy module gets its weights."""
        if isinstance(self.optimiser, Optimiser):
            self.optimiser.follow(dict(self.net.named_parameters()), self.learning, self.options)

    def expect(self, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        self._fit_optimiser()
        return dict(self.optimiser.expect(state))

    def step(self, images: Any, labels: Any, negatives: Tensor | int) -> StepResult:
        """A user's optimiser steps as soon as its gradients are complete, if the first step has
        shown that no later loss adds to them."""
        marks, early = dict[str, Any](), self.stepped
        measure = partial(self._measure, images, labels, negatives, self._autocast())

        def mark(name: str) -> Any:
            gradient = self.learning[name].grad
            return None if gradient is None else (id(gradient), gradient._version)

        def close(top: int) -> None:
            if early and top in self.due:
                self._apply(self._take(self.due[top]))
            marks.update({name: mark(name) for name in self.due.get(top, ())})

        def again() -> Tensor:
            loss = measure().loss.sum()
            for name, gradient in self._take(self.learning).items():
                self.learning[name].grad = gradient
            return loss

        with keeping_buffers(self.net) as buffers:
            result = measure(1 / self.options.accumulate, close)
            late = [name for name in marks if marks[name] != mark(name)]
            late = [*chain(*self.ranks.gather(late))] if self.due else []
            found = self._take(name for name in self.learning if not (early and name in marks))
            if late and early:
                raise ValueError(
                    f"a later block's loss now depends on {late[0]}, which its optimiser has "
                    "already stepped: let it do so from the first step, if only times 0"
                )
            if late:
                self.due.clear()
            if self.terms:
                check_gradients(found)
                sums = add([*map(self.sums.get, found)], [*found.values()])
                self.sums, self.waiting = dict(zip(found, sums, strict=True)), self.waiting + 1
                self.stepped = True
            if self.waiting == self.options.accumulate:
                self.flush(partial(next, chain([result.loss.sum()], iter(again, None))))
            if self.terms:
                buffers.clear()
        for norm in _norms(self.net) if self.ranks.count > 1 else ():  # they stay alike
            for each in filter(Tensor.is_floating_point, norm.buffers()):
                self.ranks.add_up([total := each.double()])
                each.copy_(total / self.ranks.count)
        return result

    def flush(self, closure: Callable[[], Tensor] | None = None) -> None:
        sums, waiting, self.sums, self.waiting = self.sums, self.waiting, {}, 0
        if not waiting:
            return
        if self.options.clip is not None:
            share = (self.options.clip / (norm_of(sums) + 1e-6)).clamp(max=1)
            sums = {name: g if g is None else g * share for name, g in sums.items()}
        self._fit_optimiser()
        self._apply(sums, closure)
        self.optimiser.steps += 1

    def _apply(self, gradients: Named, closure: Callable[[], Tensor] | None = None) -> None:
        """Steps these parameters, and takes that back unless they stay finite."""
        check_gradients(gradients)
        moved = {k: self.learning[k].detach() for k, g in gradients.items() if g is not None}
        before = {name: each.clone() for name, each in moved.items()}
        try:
            with torch.autocast(self.task.device.type, enabled=False):
                self.optimiser.step(gradients, self.options, closure)
            for name in not_finite(moved):
                if (before[name].isfinite() & ~moved[name].isfinite()).any():
                    raise FloatingPointError(
                        f"the optimiser made {name} ({moved[name].dtype}) not finite, so that was "
                        "taken back. Try a lower lr, or float32 weights"
                    )
        except BaseException:
            for name, each in moved.items():
                each.copy_(before[name])
            raise
        torch.clear_autocast_cache()

    def gradients(self, images: Any, labels: Any, negatives: Tensor | int) -> dict[str, Tensor]:
        before = [(each, each.grad) for each in self.net.parameters()]
        try:
            take_gradients([each for each, _ in before])
            with keeping_buffers(self.net):
                self._measure(images, labels, negatives, self._autocast())
            found = self._take(name for name, each in self.learning.items() if each.requires_grad)
        finally:
            for each, gradient in before:
                each.grad = gradient
        return {k: torch.zeros_like(self.learning[k]) if g is None else g for k, g in found.items()}

    def _take(self, names: Iterable[str]) -> Named:
        """Takes some parameters' gradients from them, and adds those up over the ranks."""
        weights = {name: self.learning[name] for name in names}
        found: Named = dict(zip(weights, take_gradients([*weights.values()]), strict=True))
        if self.ranks.count > 1:  # a branch may have run on other ranks only
            mine = {k: g.cpu() if g.is_sparse else None for k, g in found.items() if g is not None}
            every, dense = self.ranks.gather(mine), []
            for name, weight in weights.items():
                parts = [each[name] for each in every if name in each]
                if any(part is None for part in parts):
                    own = torch.zeros_like(weight) if found[name] is None else found[name]
                    found[name] = own.to_dense().contiguous()
                    dense.append(found[name])
                elif parts:
                    found[name] = sum(parts[1:], parts[0]).to(weight.device)
            self.ranks.add_up(dense)
        return found

    @torch.no_grad()
    def calibrate(self, batches: Sequence[tuple[Tensor, Tensor]], negatives: int) -> None:
        """Averages the statistics of every batch norm that is in training mode, without dropout."""
        net, task, seen = self.net, self.task, 0
        draw = partial(self.rows_of, negatives=negatives)
        with self._training():
            norms = [n for n in _norms(net.blocks) if n.training and n.track_running_stats]
        before = [(each.momentum, int(each.num_batches_tracked)) for each in norms]
        try:
            with net.running_on(self.backend), in_mode(net, False):
                for images, labels in batches if norms else ():
                    seen += len(images)
                    for each in norms:
                        each.train().momentum = len(images) / seen
                    x = net.first_input(*task.as_rows(images, labels, draw))
                    for index in range(len(net.blocks)):
                        x = net.run_block(index, x)
        finally:
            for each, (momentum, count) in zip(norms, before, strict=True):
                each.momentum = momentum
                each.num_batches_tracked.fill_(count)
        pixels = net.stage(torch.cat([images for images, _ in batches]))
        net.input_moments.copy_(moments_of(pixels))

    @contextmanager
    def _training(self) -> Iterator[None]:
        """Leaves each module in its own mode, unless the whole network is in evaluation mode. The
        batch norms of frozen blocks keep their statistics, even where another block shares them."""
        net, norms = self.net, _norms(*[*self.net.blocks][: self.options.freeze])
        with net.running_on(self.backend):  # noqa: SIM117 (the mode is read under its lock)
            with nullcontext() if net.training else in_mode(net, True), in_mode(norms, False):
                yield

    @contextmanager
    def _seeded(self, device: torch.device) -> Iterator[None]:
        batches = int(self.optimiser.steps) * self.options.accumulate + self.waiting
        seed = draw_key(self.options.seed, self.ranks.rank) + (batches * 0x9E3779B1) % 2**32
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(seed)
            yield

    def _autocast(self) -> torch.dtype | None:
        kind = self.task.device.type
        if not torch.is_autocast_enabled(kind) or self.backend.precision == "bf16":
            return torch.bfloat16 if self.backend.precision == "bf16" else None
        if torch.get_autocast_dtype(kind) == torch.float16:
            raise ValueError(
                "autocast to float16 would lose small gradients, which nothing here scales: take "
                "bfloat16, or leave autocast out"
            )
        return torch.get_autocast_dtype(kind)

    @torch.enable_grad()
    def _measure(
        self, x: Any, y: Any, negatives: Any, autocast: Any, weight: float = 1, close: Any = None
    ) -> StepResult:
        """Leaves a batch's gradients in ``.grad``. Any autocast wraps its forward passes alone."""
        task, device = self.task, self.task.device
        batch = task.as_rows(x, y, partial(self.rows_of, negatives=negatives))
        objective = Objective(task, batch, self.ranks, self.whole_batches, autocast, weight)
        take_gradients([*self.learning.values()])
        # Inductor's cache does not tell a backward pass that can run twice from one that cannot.
        apart = _COMPILER.patch(cache_key_tag=f"{_COMPILER.cache_key_tag} dfkernels")
        seeded = self._seeded(device) if self.seeds else nullcontext()
        with self._training(), seeded, apart, torch.autocast(device.type, enabled=False):
            for top in self.windows.run(objective):
                if close and objective.terms:
                    close(top)
        self.terms, goodness = objective.terms, objective.goodness()
        if objective.scores:
            self.rows = max(self.rows or 0, objective.targets.numel())
        return StepResult(self.terms.get("loss", torch.zeros(len(self.net.blocks))), goodness)
