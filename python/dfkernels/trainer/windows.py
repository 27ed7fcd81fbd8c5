"""Takes the gradients of a ``LocalNetwork``'s losses, each through its own window of blocks.

Every block runs once, on an input that is cut from the graph below. A loss sends its gradient down
to the output of each block in its window, which computes input gradients only. Once no later loss
can reach a block, one backward pass gives its weights the sum of what arrived, and frees its graph.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor

from ..engines.protocol import StepResult
from ..method import equations
from ..method.architecture import Architecture
from ..method.initial import FEEDBACK_SPREAD
from ..method.step_options import Options
from ..network import LocalNetwork, local
from ..network.blocks import in_mode

_FEEDBACK_SEED: Final = 0x5EED


def draw_projections(architecture: Architecture, options: Options) -> dict[tuple[int, int], Tensor]:
    """Draws DF-R's (C_top, C_lower) matrices. Each is near a copy of channels, which is what a
    residual connection sends down."""
    generator = torch.Generator().manual_seed(options.seed ^ _FEEDBACK_SEED)
    matrices, window = {}, options.window_in(architecture)
    for top in architecture.layers if options.projects else ():
        for lower in architecture.layers[max(options.freeze, top.index - window + 1) : top.index]:
            copies = F.one_hot(
                torch.arange(top.out_channels) % lower.out_channels, lower.out_channels
            )
            std = FEEDBACK_SPREAD / top.out_channels**0.5
            matrices[top.index, lower.index] = torch.normal(
                copies.float(), std, generator=generator
            )
    return matrices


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
        self, net: LocalNetwork, options: Options, projections: Mapping[tuple[int, int], Tensor]
    ) -> None:
        self.net, self.options, self.projections = net, options, projections
        self.window, self.last = options.window_in(net.architecture), len(net.blocks) - 1
        self.open: dict[int, _Open] = {}
        self.gradients: dict[Tensor, Tensor] = {}

    def run(self, pixels: Tensor, labels: Tensor) -> StepResult:
        """``labels`` is (images, rows), with the true label first."""
        net, options, losses, scores = self.net, self.options, [], []
        x = local.first_input(net, pixels, labels)
        for top, block in enumerate(net.blocks):
            if top < options.freeze:
                with torch.no_grad(), in_mode(block, False):
                    x = local.run_block(net, top, x)
                    g = local.goodness_of(net, top, local.energy_of(net, top, x)).view(
                        len(labels), -1
                    )
                loss = g.new_zeros(())
            else:
                bottom = max(options.freeze, top - self.window + 1)
                if top > bottom and not options.projects:
                    x.requires_grad_()
                h = local.run_block(net, top, x)
                loss, g, grad_energy = self._take_loss(top, h.detach(), labels[:, 0])
                self.open[top], x = _Open(x, h, grad_energy), h.detach()
                del h
                self._send_down(top, bottom)
            losses.append(loss)
            scores.append(g)
        return StepResult(torch.stack(losses), torch.stack(scores, dim=2))

    def _take_loss(self, top: int, h: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns a block's loss, its goodness, and the loss's gradient at its energies."""
        net, energy = self.net, local.energy_of(self.net, top, h).requires_grad_()
        g = local.goodness_of(net, top, energy).view(len(labels), -1)
        loss = equations.image_losses(g, labels, net.architecture.anchored, self.options).mean()
        own = [each[top] for each in (net.anchors, net.offsets) if len(each)]
        grad_energy = self._backward(loss, None, own, energy)
        assert grad_energy is not None
        return loss.detach(), g.detach(), grad_energy

    def _send_down(self, top: int, bottom: int) -> None:
        """Takes the loss at ``top`` through its window, and closes the blocks that are done."""
        gradient: Tensor | None = self._own_gradient(top) if top > bottom else None
        for index in range(top, bottom, -1):
            block, below = self.open[index], self.open[index - 1]
            if gradient is None or not (self.options.projects or block.h.requires_grad):
                break
            if self.options.projects:
                sent: Tensor | None = project(gradient, self.projections[top, index - 1], below.h)
            elif index == self.last:  # its own loss is all that it gets, so one pass serves both
                gradient = sent = self._backward(
                    self.open.pop(index).h, gradient, self._weights(index), block.x
                )
            else:
                gradient = sent = self._backward(block.h, gradient, [], block.x, keep=True)
            if sent is not None:
                below.arrived = sent if below.arrived is None else below.arrived + sent
        gradient = sent = None
        for index in sorted(self.open):
            if top == self.last or index <= top - self.window + 1:
                self._close(index)

    def _own_gradient(self, index: int) -> Tensor:
        return _through_energy(self.open[index].h.detach(), self.open[index].grad_energy)

    def _close(self, index: int) -> None:
        gradient, block = self._own_gradient(index), self.open.pop(index)
        if block.arrived is not None:
            gradient, block.arrived = gradient.add_(block.arrived), None
        if block.h.requires_grad:
            self._backward(block.h, gradient, self._weights(index))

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
    ) -> Tensor | None:
        """Adds to the weights' gradients, and returns the gradient at ``x`` if it has one."""
        weights = [each for each in weights if each.requires_grad]
        if not (wanted := weights if x is None else [*weights, x]):
            return None
        with torch.autocast(output.device.type, enabled=False):
            found = torch.autograd.grad(
                output, wanted, gradient, retain_graph=keep, allow_unused=True
            )
        for weight, part in zip(weights, found, strict=False):
            if part is not None:  # blocks may share a weight
                self.gradients[weight] = (
                    self.gradients[weight] + part if weight in self.gradients else part
                )
        return None if x is None else found[-1]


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
