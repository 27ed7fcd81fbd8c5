"""Is the engine that trains a ``LocalNetwork``, with autograd inside each window."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Final

import torch
from torch import Tensor, nn

from ...checks.declarations import METHOD, OPTIMISER, options_of
from ...engines.autograd import AutogradEngine
from ...engines.optimiser import Optimiser
from ...engines.protocol import StepResult
from ...engines.ranks import Ranks
from ...method.draws import draw_key
from ...method.equations import as_pixels
from ...method.initial import along_residuals, draw_projections
from ...method.plan import Plan
from ...method.rates import treatments
from ...method.step_options import Options
from ...network import LocalNetwork, local
from ...network.module_state import Snapshot, in_mode
from .graphs import Habits
from .objectives import BuiltIn, OwnHeads
from .optimisers import OwnOptimisers
from .windows import Windows

_BATCH_NORMS: Final = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
_WITH_ANY_OPTIMISER: Final = "optimizer", "total_steps", "warmup_steps", "schedule"
_WITH_HEADS: Final = "rule", "window", "loss"


def check_keywords(net: LocalNetwork, given: Mapping[str, Any]) -> None:
    """Refuses the options that mean nothing for this network."""
    if given.get("group_size") is not None or given.get("norm", "all") != "all":
        raise ValueError(
            "group_size and norm have no meaning for a LocalNetwork, whose blocks see all rows of "
            "the batch at once: leave them out"
        )
    if given.get("cascade") is not None:
        raise ValueError("cascade is for a Network: a LocalNetwork's blocks see every row")
    if given.get("feedback") == "sign":
        raise ValueError("feedback='sign' is for a Network, not for a LocalNetwork")
    declared = options_of(Options)
    for name in sorted(given.keys() & declared.keys()):
        is_rate = declared[name].section == OPTIMISER.title and name not in _WITH_ANY_OPTIMISER
        if is_rate and callable(given.get("optimizer")):
            raise ValueError(f"{name} is for 'adam' and 'muon': give it to your own optimizer")
        is_method = declared[name].section == METHOD.title and name not in _WITH_HEADS
        if is_method and local.has_heads(net):
            raise ValueError(f"{name} is for the built-in forms, and has no meaning with heads")
    if local.has_heads(net) and not callable(given.get("loss")):
        raise ValueError("heads need loss=, a function of a head's output and the targets")
    if local.has_heads(net) and given.get("rule") == "df-r":
        raise ValueError("rule='df-r' mixes channels, which it cannot find with heads: take 'df-o'")


def _plan_of(net: LocalNetwork, options: Options) -> Plan:
    """Backpropagation is the plan with only the last loss, whose window covers every block."""
    if options.rule != "bp":
        return Plan(net.architecture, options)
    *lower, last = net.architecture.layers
    layers = (*(replace(each, scored=False) for each in lower), last)
    return Plan(replace(net.architecture, layers=layers), replace(options, window=None))


class LocalEngine(AutogradEngine):
    optimiser: Any  # an `Optimiser`, or a user's `OwnOptimisers`

    def __init__(
        self, net: LocalNetwork, options: Options, device: torch.device, ranks: Ranks
    ) -> None:
        self.backend = local.choose_backend(options.backend, options.precision, device)
        self.net, self.options, self.plan = net.to(device), options, _plan_of(net, options)
        self.ranks, self.habits = ranks, Habits(own_input=not local.has_heads(net))
        self.whole_batches = True  # each rank is given one, and takes its share
        self.rows: int | None = None  # of the largest batch so far
        self.projections = draw_projections(net.architecture, options, along_residuals)
        ranks.copy_first([*net.parameters(), *net.buffers()])
        learning = self._learning()
        if not any(each.requires_grad for each in learning.values()):
            raise ValueError("nothing can learn: every parameter has requires_grad=False")
        if callable(options.optimizer):
            users = {each: self._users()[each] for each in learning.values()}
            names = {each: name for name, each in learning.items()}
            self.optimiser = OwnOptimisers(options.optimizer, users, names)
            self.options = replace(options, lr=self.optimiser.lr)
        else:
            rules = treatments(self.parameters(), options)
            self.optimiser = Optimiser(learning, {name: rules[name] for name in learning}, True)
        if options.rule == "bp" and not local.has_heads(net):  # no other block learns to score
            net.decode_layers = [len(net.blocks) - 1]

    def group(self, batch: int) -> int | None:
        norms = (each for each in self.net.modules() if isinstance(each, _BATCH_NORMS))
        return batch if any(each.training for each in norms) else None

    def _users(self) -> dict[Tensor, set[int]]:
        """Returns the blocks that use each parameter, themselves or in a head that has a loss."""
        users = defaultdict(set)
        for shape in self.plan.architecture.layers:
            for kind in ("block", "head") if shape.scored else ("block",):
                for each in local.weights_of(self.net, kind, shape.index):
                    users[each].add(shape.index)
        return users

    def _learning(self) -> dict[str, Tensor]:
        """Returns the parameters that ``freeze`` leaves. A shared one has its first name, and is
        frozen if any of its blocks is. A head that a frozen block shares still learns."""
        net, first = self.net, self.options.freeze
        kept = {each for each, blocks in self._users().items() if max(blocks) >= first}
        kept -= {each for index in range(first) for each in local.weights_of(net, "block", index)}
        return {name: each for name, each in net.named_parameters() if each in kept}

    def describe(self) -> str:
        taken, count = local.count_convolutions(self.net, self.rows, self.backend.precision)
        if not self.backend.fused:
            return self.backend.detail
        if not count:
            return f"{self.backend.detail}; the blocks have no convolution, and run in PyTorch"
        most = "up to " * local.has_heads(self.net)
        return (
            f"{self.backend.described}: {most}{taken} of {count} convolutions; the rest in PyTorch"
        )

    def parameters(self) -> Mapping[str, Tensor]:
        return dict(self.net.named_parameters())

    def follow(self, model: object) -> None:
        learning, own = self._learning(), isinstance(self.optimiser, OwnOptimisers)
        if own:  # they hold the very tensors
            changed = set(learning.values()) ^ self.optimiser.names.keys()
            names = {each: name for name, each in learning.items()} | self.optimiser.names
            changed = {names[each] for each in changed}
        else:
            changed = learning.keys() ^ self.optimiser.treatments.keys()
        if changed:
            raise ValueError(
                f"the parameter {min(changed)} has come or gone since the Trainer was made: "
                "make a new one"
            )
        if not own:
            self.optimiser.follow(learning)

    def expect(self, state: Mapping[str, Tensor]) -> None:
        if isinstance(self.optimiser, OwnOptimisers):
            self.optimiser.load(state)

    def set_weight_decay(self, weight_decay: float) -> None:
        if isinstance(self.optimiser, OwnOptimisers):
            raise ValueError("weight_decay is for 'adam' and 'muon': give it to your own optimizer")
        super().set_weight_decay(weight_decay)

    def step(self, images: Any, labels: Any, negatives: Tensor | int) -> StepResult:
        own, closed = isinstance(self.optimiser, OwnOptimisers), set[int]()

        def close(block: int, windows: Windows) -> None:
            closed.add(block)
            for optimiser, weights in self.optimiser.waiting_for(block, closed) if own else ():
                self._losses(windows)
                self.optimiser.step(optimiser, self._take(windows, weights), self.options)

        snapshot = Snapshot(self.net)
        try:
            result, windows = self._measure(images, labels, negatives, close)
            if own:
                self.optimiser.steps += 1
            else:
                learning = self._learning()
                found = self._take(windows, list(learning.values()))
                gradients = {name: found[each] for name, each in learning.items() if each in found}
                self.optimiser.step(gradients, self.options)
        except BaseException:
            snapshot.restore()
            raise
        self._average_statistics()
        return result

    def gradients(self, images: Any, labels: Any, negatives: Tensor | int) -> dict[str, Tensor]:
        snapshot = Snapshot(self.net)
        try:
            _, windows = self._measure(images, labels, negatives, lambda *_: None)
        finally:
            snapshot.restore()
        learning = {name: each for name, each in self._learning().items() if each.requires_grad}
        found = self._take(windows, list(learning.values()))
        return {k: found[p] if p in found else torch.zeros_like(p) for k, p in learning.items()}

    def _share(self, windows: Windows) -> float:
        return windows.objective.share if self.whole_batches else 1 / self.ranks.count

    def _take(self, windows: Windows, weights: list[Tensor]) -> dict[Tensor, Tensor]:
        """Takes some weights' gradients out of ``windows``, and averages them over the ranks."""
        found = {each: windows.gradients.pop(each) for each in weights if each in windows.gradients}
        if self.ranks.count == 1:
            return found
        self.ranks.add_up([used := weights[0].new_tensor([each in found for each in weights])])
        sums = {
            each: (self._share(windows) * found.get(each, torch.zeros_like(each)))
            .to_dense()
            .contiguous()
            for each, count in zip(weights, used.tolist(), strict=True)
            if count  # a branch may have run on other ranks only
        }
        self.ranks.add_up(sums.values())
        return sums

    def _losses(self, windows: Windows) -> Tensor:
        """Returns each block's loss so far, over all ranks, and raises if one is not finite."""
        like = next(iter(windows.losses.values()))
        like = like.to(torch.promote_types(like.dtype, torch.float32))
        losses = like.new_zeros(len(self.net.blocks))
        losses[list(windows.losses)] = torch.stack(
            [each.to(like) for each in windows.losses.values()]
        )
        if self.ranks.count > 1:
            self.ranks.add_up([losses.mul_(self._share(windows))])
        self._check_finite(losses.isfinite())
        return losses

    def _check_finite(self, finite: Tensor) -> None:
        if not finite.all():
            index, own = int((~finite).nonzero()[0]), callable(self.options.optimizer)
            raise FloatingPointError(
                f"the loss of block {index} (blocks.{index}) is not finite, so the step was not "
                f"applied{' to the blocks that it reaches, or to any above' * own}. Try a lower lr"
            )

    def _average_statistics(self) -> None:
        """Keeps the ranks' batch norms alike. Statistics that did not move keep their bits."""
        norms = (each for each in self.net.modules() if isinstance(each, _BATCH_NORMS))
        for norm in norms if self.ranks.count > 1 else ():
            for each in filter(Tensor.is_floating_point, norm.buffers()):
                self.ranks.add_up([total := each.double()])
                each.copy_(total / self.ranks.count)

    @torch.no_grad()
    def calibrate(self, batches: Sequence[tuple[Tensor, Tensor]], negatives: int) -> None:
        """Averages the statistics of every batch norm that is in training mode, without dropout."""
        net = self.net
        with self._training():
            norms = [
                each
                for each in net.blocks.modules()
                if isinstance(each, _BATCH_NORMS) and each.training and each.track_running_stats
            ]
        momenta, seen = [each.momentum for each in norms], 0
        counters = [
            (each.num_batches_tracked, each.num_batches_tracked.clone())
            for each in norms
            if each.num_batches_tracked is not None
        ]
        try:
            with local.running_on(net, self.backend), in_mode(net, False):
                for images, labels in batches if norms else ():
                    seen += len(images)
                    for each in norms:
                        each.train().momentum = len(images) / seen
                    x = local.first_input(net, *self._rows(images, labels, negatives))
                    for index in range(len(net.blocks)):
                        x = local.run_block(net, index, x)
        finally:
            for each, momentum in zip(norms, momenta, strict=True):
                each.momentum = momentum
            for counter, count in counters:
                counter.copy_(count)
        pixels = as_pixels(torch.cat([images for images, _ in batches]), net.input_moments.dtype)
        variance, mean = torch.var_mean(pixels, dim=(0, 2, 3), correction=0)
        net.input_moments.copy_(torch.stack([mean, variance]))

    def _rows(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int
    ) -> tuple[Tensor, Tensor]:
        """Returns the pixels, and the (images, rows) labels."""
        like = self.net.input_moments
        rows = self.rows_of(labels, negatives, self.net.num_classes, like.device)
        return as_pixels(images.to(like.device), like.dtype), rows

    @contextmanager
    def _training(self) -> Iterator[None]:
        """Leaves each module in its own mode, unless the whole network is in evaluation mode. The
        batch norms of frozen blocks keep their statistics, even where another block shares them."""
        net, frozen = self.net, self.net.blocks[: self.options.freeze].modules()
        norms = nn.ModuleList(each for each in frozen if isinstance(each, _BATCH_NORMS))
        with local.running_on(net, self.backend):  # noqa: SIM117 (the mode is read under its lock)
            with nullcontext() if net.training else in_mode(net, True), in_mode(norms, False):
                yield

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        """Makes dropout's masks follow from the seed and the step, so a resumed run repeats."""
        device = next(self.net.parameters()).device
        seed = (
            draw_key(self.options.seed, self.ranks.rank)
            + (int(self.optimiser.steps) * 0x9E3779B1) % 2**32
        )
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(seed)
            yield

    @torch.enable_grad()
    def _measure(
        self, images: Any, labels: Any, negatives: Tensor | int, close: Callable[..., None]
    ) -> tuple[StepResult, Windows]:
        kind: type[OwnHeads] = OwnHeads
        ranks = self.ranks if self.whole_batches else Ranks()
        if not local.has_heads(self.net):
            kind, (images, labels) = BuiltIn, self._rows(images, labels, negatives)
            self.rows = max(self.rows or 0, labels.numel() // ranks.count)
        objective = kind(self.net, self.options, images, labels, ranks)
        windows = Windows(objective, self.plan, self.projections, self.habits, close)
        with self._training(), self._seeded():
            windows.run()
        goodness = objective.goodness(ranks)
        self._check_finite(goodness.isfinite().flatten(0, 1).all(dim=0))
        return StepResult(self._losses(windows), goodness), windows
