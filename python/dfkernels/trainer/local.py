"""Is the engine that trains a ``LocalNetwork``, with autograd inside each window."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Final

import torch
from torch import Tensor, nn

from ..backends import Backend
from ..engines.optimiser import Optimiser, Treatment
from ..engines.protocol import StepResult
from ..method.draws import draw_key, draw_wrong_labels
from ..method.equations import as_pixels
from ..method.step_options import Options
from ..network import LocalNetwork, local
from ..network.blocks import Snapshot, in_mode
from .windows import Windows, draw_projections

_BATCH_NORMS: Final = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


def check_keywords(given: Mapping[str, Any]) -> None:
    """Refuses the options that only a ``Network`` has."""
    if given.get("group_size") is not None or given.get("norm", "all") != "all":
        raise ValueError(
            "group_size and norm have no meaning for a LocalNetwork, whose blocks see all rows of "
            "the batch at once: leave them out"
        )
    for name, value in (("rule", "bp"), ("feedback", "sign")):
        if given.get(name) == value:
            raise ValueError(f"{name}={value!r} is for a Network, not for a LocalNetwork")


def has_batch_norm(net: LocalNetwork) -> bool:
    return any(isinstance(each, _BATCH_NORMS) and each.training for each in net.modules())


class LocalEngine:
    def __init__(self, net: LocalNetwork, options: Options, backend: Backend) -> None:
        self.net, self.options, self.backend = net, options, backend
        self.rows: int | None = None  # of the largest batch so far
        self.projections = draw_projections(net.architecture, options)
        local.use_backend(net, backend, again=True)
        self.names = list(self._learning())
        numbers = {name: number for number, (name, _) in enumerate(net.named_parameters())}
        treatments = {
            name: self._treatment(name, each, numbers[name])
            for name, each in self._learning().items()
        }
        if not any(each.requires_grad for each in self._learning().values()):
            raise ValueError("nothing can learn: every parameter has requires_grad=False")
        self.optimiser = Optimiser(self._learning(), treatments, fused=True)

    def _treatment(self, name: str, parameter: Tensor, number: int) -> Treatment:
        options, kind = self.options, name.partition(".")[0]
        is_weight = kind == "blocks" and parameter.ndim > 1
        by_muon = is_weight and options.optimizer == "muon"
        scales = {"embedding": options.embedding_lr_scale, "anchors": options.anchor_lr_scale}
        scale = options.muon_lr_scale if by_muon else scales.get(kind, 1.0)
        return Treatment(scale, options.weight_decay * is_weight, by_muon, number)

    def _learning(self) -> dict[str, Tensor]:
        """Returns the parameters that ``freeze`` leaves. A shared one has its first name."""
        net, first = self.net, self.options.freeze
        kept = {
            *net.blocks[first:].parameters(),
            *list(net.anchors)[first:],
            *list(net.offsets)[first:],
        }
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

    def follow(self, model: object) -> None:
        learning = self._learning()
        if changed := sorted(learning.keys() ^ set(self.names)):
            raise ValueError(
                f"the parameter {changed[0]} has come or gone since the Trainer was made: "
                "make a new one"
            )
        local.use_backend(self.net, self.backend)
        self.optimiser.follow(learning)

    def step(self, images: Tensor, labels: Tensor, negatives: Tensor | int) -> StepResult:
        snapshot = Snapshot(self.net)
        try:
            result, found = self._measure(images, labels, negatives)
        except BaseException:
            snapshot.restore()
            raise
        gradients = {name: found[each] for name, each in self._learning().items() if each in found}
        self.optimiser.step(gradients, self.options)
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
        net, blocks = self.net, self.net.blocks[self.options.freeze :]
        with self._training():
            norms = [
                each
                for each in blocks.modules()
                if isinstance(each, _BATCH_NORMS) and each.training and each.track_running_stats
            ]
        momenta, seen = [each.momentum for each in norms], 0
        counters = [
            (each.num_batches_tracked, each.num_batches_tracked.clone())
            for each in norms
            if each.num_batches_tracked is not None
        ]
        try:
            with in_mode(net, False), local.autocast(net, self.backend):
                for images, labels in batches if norms else ():
                    seen += len(images)
                    for each in norms:
                        each.training, each.momentum = True, len(images) / seen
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

    def set_lr(self, lr: float) -> None:
        self.options = replace(self.options, lr=lr)

    def synchronize(self) -> None:
        """Does nothing, since every step here raises its own errors."""

    def views(self) -> dict[str, Tensor]:
        views = {f"feedback.{top}.{lower}": each for (top, lower), each in self.projections.items()}
        return views | self.optimiser.views()

    def _rows(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int
    ) -> tuple[Tensor, Tensor]:
        """Returns the pixels, and the (images, rows) labels."""
        like, step = self.net.input_moments, int(self.optimiser.steps) + 1
        if isinstance(negatives, int):
            negatives = draw_wrong_labels(
                labels, self.net.num_classes, negatives, draw_key(self.options.seed), step
            )
        rows = torch.cat([labels[:, None].to(like.device), negatives.to(like.device)], dim=1)
        return as_pixels(images.to(like.device), like.dtype), rows

    def _training(self) -> Any:
        """Leaves each module in its own mode, unless the whole network is in evaluation mode."""
        return nullcontext() if self.net.training else in_mode(self.net, True)

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        """Makes dropout's masks follow from the seed and the step, so that a resumed
        run repeats."""
        device, seed = (
            self.net.input_moments.device,
            draw_key(self.options.seed) + (int(self.optimiser.steps) * 0x9E3779B1) % 2**32,
        )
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
        windows = Windows(self.net, self.options, self.projections)
        with self._training(), self._seeded(), local.autocast(self.net, self.backend):
            result = windows.run(pixels, rows)
        finite = result.loss.isfinite() & result.goodness.isfinite().flatten(0, 1).all(dim=0)
        if not finite.all():
            index = int((~finite).nonzero()[0])
            raise FloatingPointError(
                f"the loss of block {index} (blocks.{index}) is not finite, so the step was not "
                "applied. Try a lower lr"
            )
        return result, windows.gradients
