"""Is the engine that trains a ``LocalNetwork``, with autograd inside each window."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Final

import torch
from torch import Tensor, nn

from ..engines.autograd import AutogradEngine
from ..engines.optimiser import Optimiser
from ..engines.protocol import StepResult
from ..engines.ranks import Ranks
from ..method.draws import draw_key
from ..method.equations import as_pixels
from ..method.initial import along_residuals, draw_projections
from ..method.plan import Plan
from ..method.rates import treatments
from ..method.step_options import Options
from ..network import LocalNetwork, local
from ..network.module_state import Snapshot, in_mode
from .windows import Windows

_BATCH_NORMS: Final = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


def check_keywords(given: Mapping[str, Any]) -> None:
    """Refuses the options that only a ``Network`` has."""
    if given.get("group_size") is not None or given.get("norm", "all") != "all":
        raise ValueError(
            "group_size and norm have no meaning for a LocalNetwork, whose blocks see all rows of "
            "the batch at once: leave them out"
        )
    if given.get("cascade") is not None:
        raise ValueError("cascade is for a Network: a LocalNetwork's blocks see every row")
    for name, value in (("rule", "bp"), ("feedback", "sign")):
        if given.get(name) == value:
            raise ValueError(f"{name}={value!r} is for a Network, not for a LocalNetwork")


class LocalEngine(AutogradEngine):
    def __init__(
        self, net: LocalNetwork, options: Options, device: torch.device, ranks: Ranks
    ) -> None:
        if ranks.count > 1:
            raise ValueError("a LocalNetwork trains in one process: give distributed=False")
        self.backend = local.choose_backend(options.backend, options.precision, device)
        self.net, self.options, self.plan = net.to(device), options, Plan(net.architecture, options)
        self.rows: int | None = None  # of the largest batch so far
        self.projections = draw_projections(net.architecture, options, along_residuals)
        self.reentrant: set[int] | None = None  # these blocks are found by the first step
        learning, rules = self._learning(), treatments(dict(net.named_parameters()), options)
        if not any(each.requires_grad for each in learning.values()):
            raise ValueError("nothing can learn: every parameter has requires_grad=False")
        self.optimiser = Optimiser(learning, {name: rules[name] for name in learning}, fused=True)

    def group(self, batch: int) -> int | None:
        norms = (each for each in self.net.modules() if isinstance(each, _BATCH_NORMS))
        return batch if any(each.training for each in norms) else None

    def _learning(self) -> dict[str, Tensor]:
        """Returns the parameters that ``freeze`` leaves. A shared one has its first name, and
        is frozen if any of its blocks is."""
        net, first = self.net, self.options.freeze
        kept = {
            *net.blocks[first:].parameters(),
            *list(net.anchors)[first:],
            *list(net.offsets)[first:],
        } - {*net.blocks[:first].parameters()}
        return {
            name: each
            for name, each in net.named_parameters()
            if each in kept or (name == "embedding" and not first)
        }

    def describe(self) -> str:
        taken, count = local.count_convolutions(self.net, self.rows)
        if not self.backend.fused:
            return self.backend.detail
        if not count:
            return f"{self.backend.detail}; the blocks have no convolution, and run in PyTorch"
        return f"{self.backend.described}: {taken} of {count} convolutions; the rest in PyTorch"

    def parameters(self) -> Mapping[str, Tensor]:
        return dict(self.net.named_parameters())

    def follow(self, model: object) -> None:
        learning = self._learning()
        if changed := sorted(learning.keys() ^ self.optimiser.treatments.keys()):
            raise ValueError(
                f"the parameter {changed[0]} has come or gone since the Trainer was made: "
                "make a new one"
            )
        self.optimiser.follow(learning)

    def step(self, images: Tensor, labels: Tensor, negatives: Tensor | int) -> StepResult:
        snapshot = Snapshot(self.net)
        try:
            result, found = self._measure(images, labels, negatives)
            learning = self._learning().items()
            self.optimiser.step(
                {k: found[each] for k, each in learning if each in found}, self.options
            )
        except BaseException:
            snapshot.restore()
            raise
        return result

    def gradients(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int
    ) -> dict[str, Tensor]:
        snapshot = Snapshot(self.net)
        try:
            _, found = self._measure(images, labels, negatives)
        finally:
            snapshot.restore()
        learning = ((name, each) for name, each in self._learning().items() if each.requires_grad)
        return {
            name: found[each] if each in found else torch.zeros_like(each)
            for name, each in learning
        }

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
        device = self.net.input_moments.device
        seed = draw_key(self.options.seed) + (int(self.optimiser.steps) * 0x9E3779B1) % 2**32
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(seed)
            yield

    @torch.enable_grad()
    def _measure(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int
    ) -> tuple[StepResult, dict[Tensor, Tensor]]:
        pixels, rows = self._rows(images, labels, negatives)
        self.rows = max(self.rows or 0, rows.numel())
        windows = Windows(self.net, self.plan, self.projections, self.reentrant)
        with self._training(), self._seeded():
            result = windows.run(pixels, rows)
        self.reentrant = windows.reentrant
        finite = result.loss.isfinite() & result.goodness.isfinite().flatten(0, 1).all(dim=0)
        if not finite.all():
            index = int((~finite).nonzero()[0])
            raise FloatingPointError(
                f"the loss of block {index} (blocks.{index}) is not finite, so the step was not "
                "applied. Try a lower lr"
            )
        return result, windows.gradients
