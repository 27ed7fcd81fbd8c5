"""Follows the plan with a user's modules, under autograd. Each block is one layer of the plan.

A block runs once, on an input that is cut from the graph below. Feedback computes input gradients
only. A block's update gives its weights the sum of what arrived, in one pass that frees its graph.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch._functorch import config as compiler_config

from ..engines.protocol import StepResult
from ..method import equations
from ..method.plan import Action, Plan
from ..network import LocalNetwork, local
from ..network.module_state import Snapshot, in_mode


def project(gradient: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """Mixes the channels at each pixel, and spreads the result over the map of ``like``."""
    mixed = torch.einsum("rchw,cd->rdhw", local.as_map(gradient), matrix.to(gradient))
    size = local.as_map(like).shape[2:]
    share = mixed.shape[2:].numel() / size.numel()
    return F.interpolate(share * mixed, size).reshape(like.shape)


@dataclass
class _Open:
    """Holds a block whose graph is alive."""

    x: Tensor
    h: Tensor
    grad_energy: Tensor  # of its own loss, from which the far larger gradient at h is formed
    arrived: Tensor | None = None  # the sum of the higher losses' gradients at h


class Windows:
    """Measures one batch. ``gradients`` then holds the gradient of each parameter that has one."""

    def __init__(
        self,
        net: LocalNetwork,
        plan: Plan,
        projections: Mapping[tuple[int, int], Tensor],
        reentrant: set[int] | None,
    ) -> None:
        """``reentrant`` names the blocks under reentrant checkpointing, if they are known."""
        self.searching, self.reentrant = reentrant is None, reentrant or set()
        self.net, self.plan, self.options, self.projections = net, plan, plan.options, projections
        self.open: dict[int, _Open] = {}
        self.gradients: dict[Tensor, Tensor] = {}
        self.passing: Tensor | None = None  # the gradient of the loss that is on its way down

    def run(self, pixels: Tensor, labels: Tensor) -> StepResult:
        """``labels`` is (images, rows), with the true label first."""
        x, losses, scores = local.first_input(self.net, pixels, labels), [], []
        # A compiled block's backward pass may run twice, so it must not overwrite what it saved.
        with compiler_config.patch(donated_buffer=False):
            for action in self.plan:
                if action.kind == "forward":
                    x, loss, goodness = self._forward(action.layer, x, labels[:, 0])
                    losses.append(loss)
                    scores.append(goodness)
                elif action.kind == "feedback":
                    self._feedback(action)
                elif action.layer in self.open:
                    self._update(action.layer)
        return StepResult(torch.stack(losses), torch.stack(scores, dim=2))

    def _forward(self, index: int, x: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns a block's output, cut from its graph, and its loss and goodness."""
        net = self.net
        if index not in self.plan.learning:
            with torch.no_grad(), in_mode(net.blocks[index], False):
                h = local.run_block(net, index, x)
                g = local.goodness_of(net, index, local.energy_of(net, index, h))
            return h, g.new_zeros(()), g.view(len(labels), -1)
        sends = self.plan.upper_losses(index - 1) and not self.options.projects
        # A reentrant checkpoint has a graph only if its input has one.
        if sends or self.searching or index in self.reentrant:
            x.requires_grad_()
        h = local.run_block(net, index, x)
        if self.searching and _is_reentrant(h):
            self.reentrant.add(index)
        loss, g, grad_energy = self._take_loss(index, h.detach(), labels)
        self.open[index] = _Open(x, h, grad_energy)
        return h.detach(), loss, g

    def _take_loss(self, top: int, h: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns a block's loss, its goodness, and the loss's gradient at its energies."""
        net, energy = self.net, local.energy_of(self.net, top, h).requires_grad_()
        g = local.goodness_of(net, top, energy).view(len(labels), -1)
        loss = equations.image_losses(g, labels, net.architecture.anchored, self.options).mean()
        own = [each[top] for each in (net.anchors, net.offsets) if len(each)]
        grad_energy = self._backward(loss, None, own, energy)
        assert grad_energy is not None
        return loss.detach(), g.detach(), grad_energy

    def _feedback(self, action: Action) -> None:
        source, below = self.plan.source(action), self.open[action.layer]
        if action.layer + 1 == action.top:
            self.passing = self._own_gradient(action.top)
        if self.passing is None:  # a block in between passes no gradient
            return
        if self.options.projects:
            sent = project(self.passing, self.projections[action.top, action.layer], below.h)
        else:
            # If a block's own loss is all that it gets, one pass serves its update too.
            alone = not self.plan.upper_losses(source)
            block = self.open.pop(source) if alone else self.open[source]
            weights = self._weights(source) if alone else []
            self.passing = self._backward(
                block.h, self.passing, weights, block.x, not alone, source
            )
            if self.passing is None:
                return
            sent = self.passing
        below.arrived = sent if below.arrived is None else below.arrived + sent
        if action.top not in self.plan.upper_losses(action.layer - 1):
            self.passing = None

    def _own_gradient(self, index: int) -> Tensor:
        return _through_energy(self.open[index].h.detach(), self.open[index].grad_energy)

    def _update(self, index: int) -> None:
        gradient, block = self._own_gradient(index), self.open.pop(index)
        if block.arrived is not None:
            gradient, block.arrived = gradient.add_(block.arrived), None
        self._backward(block.h, gradient, self._weights(index), block=index)

    def _weights(self, index: int) -> list[Tensor]:
        embedding = [] if index or self.net.embedding is None else [self.net.embedding]
        return [*self.net.blocks[index].parameters(), *embedding]

    def _backward(
        self,
        output: Tensor,
        gradient: Tensor | None,
        weights: Sequence[Tensor],
        x: Tensor | None = None,
        keep: bool = False,
        block: int | None = None,
    ) -> Tensor | None:
        """Adds to the weights' gradients, and returns the gradient at ``x`` if it has one."""
        weights = [each for each in weights if each.requires_grad]
        if not (wanted := weights if x is None else [*weights, x]) or not output.requires_grad:
            return None
        # A checkpointed block runs again here, which must not move its statistics again.
        buffers = None if block is None else Snapshot(self.net.blocks[block])
        with torch.autocast(output.device.type, enabled=False):
            if block is not None and block in self.reentrant:
                leaves = [*self._weights(block), *wanted]
                found = _by_accumulation(output, wanted, gradient, keep, leaves)
            else:
                found = torch.autograd.grad(
                    output, wanted, gradient, retain_graph=keep, allow_unused=True
                )
        if buffers:
            buffers.restore()
        for weight, part in zip(weights, found, strict=False):
            if part is not None:  # blocks may share a weight
                self.gradients[weight] = (
                    self.gradients[weight] + part if weight in self.gradients else part
                )
        return None if x is None else found[-1]


def _is_reentrant(h: Tensor) -> bool:
    """Tells whether a graph has a node that calls ``backward`` itself, as old checkpoints do."""
    waiting, seen = [h.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if "CheckpointFunction" in node.name():
                return True
            seen.add(node)
            waiting += [each for each, _ in node.next_functions]
    return False


def _by_accumulation(
    output: Tensor, wanted: list[Tensor], gradient: Tensor | None, keep: bool, leaves: list[Tensor]
) -> tuple[Any, ...]:
    """Does ``autograd.grad`` through ``.grad``, and gives the ``leaves`` their own back."""
    before = {each: each.grad for each in leaves}
    try:
        for each in before:
            each.grad = None
        torch.autograd.backward(output, gradient, retain_graph=keep)
        return tuple(each.grad for each in wanted)
    finally:
        for each, grad in before.items():
            each.grad = grad


def _through_energy(h: Tensor, grad_energy: Tensor) -> Tensor:
    """Returns the gradient at h from that at its cells' energies. Autograd would hold three tensors
    of h's size for it, where this holds one."""
    sides, grid = local.as_map(h).shape[2:], grad_energy.shape[2:]
    down, across = (
        torch.arange(n, device=h.device) * cells // n for n, cells in zip(sides, grid, strict=True)
    )
    counts = [
        (each[:, None] == torch.arange(cells, device=h.device)).sum(dim=0)
        for each, cells in zip((down, across), grid, strict=True)
    ]
    factors = (2 * grad_energy / torch.outer(*counts)).to(h.dtype).permute(0, 2, 3, 1)
    spread = factors.index_select(1, down).index_select(2, across).permute(0, 3, 1, 2)
    return spread.mul_(local.as_map(h)).view(h.shape)
