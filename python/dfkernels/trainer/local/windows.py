"""Follows the plan with a user's modules, under autograd. Each block is one layer of the plan.

A block runs once, on an input that is cut from the graph below. Its head is differentiated at once,
which leaves a gradient at the block's output. Feedback computes input gradients only. A block's
update gives its weights the sum of what arrived, in one pass that frees its graph.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch._functorch import config as compiler_config

from ...method.plan import Action, Plan
from ...network.heads import as_map
from ...network.module_state import Snapshot, in_mode
from .graphs import Gradients, Habits, add, apart_from, backward, tensors_in
from .objectives import OwnHeads


def project(gradient: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """Mixes the channels at each pixel, and spreads the result over the map of ``like``."""
    mixed = torch.einsum("rchw,cd->rdhw", as_map(gradient), matrix.to(gradient))
    size = as_map(like).shape[2:]
    share = mixed.shape[2:].numel() / size.numel()
    return F.interpolate(share * mixed, size).reshape(like.shape)


@dataclass
class _Open:
    """Holds a block whose graph is alive. Each list has an entry for each tensor that passes."""

    x: list[Tensor]
    h: list[Tensor]
    arrived: Gradients  # the sum of the losses' gradients at h, so far


@dataclass
class Windows:
    """Measures one batch. ``gradients`` gathers those of the parameters, and ``closed`` is told of
    each block whose own are complete."""

    objective: OwnHeads
    plan: Plan
    projections: Mapping[tuple[int, int], Tensor]
    habits: Habits
    closed: Callable[[int, "Windows"], None]
    losses: dict[int, Tensor] = field(default_factory=dict)
    gradients: dict[Tensor, Tensor] = field(default_factory=dict)
    open: dict[int, _Open] = field(default_factory=dict)
    passing: Gradients = field(default_factory=list)  # of the loss that is on its way down

    def run(self) -> None:
        x = self.objective.first_input()
        # A compiled block's backward pass may run twice, so it must not overwrite what it saved.
        with compiler_config.patch(donated_buffer=False):
            for action in self.plan:
                if action.kind == "forward":
                    x = self._forward(action.layer, x)
                elif action.kind == "feedback":
                    self._feedback(action)
                else:
                    self._update(action.layer)
        self.habits.known = True

    def _forward(self, index: int, below: Any) -> Any:
        objective, learns = self.objective, index in self.plan.learning
        sends = bool(self.plan.upper_losses(index - 1)) and not self.plan.options.projects
        if learns:
            x, h = self.habits.call(("block", index), objective.run_block, index, below, sends)
            h = apart_from(objective.weights(("block", index)), h)
            self.open[index] = _Open(x, tensors_in(h), [])
        else:
            with torch.no_grad(), in_mode(objective.net.blocks[index], False):
                h = self.habits.call(("block", index), objective.run_block, index, below, False)[1]
        if not (learns and self.plan.architecture.layers[index].scored):
            objective.notice(index, h)
            return h
        given, loss = self.habits.call(("head", index), objective.take_loss, index, h, True)
        self.losses[index] = loss.detach()
        found = self._backward(("head", index), [loss], [torch.ones_like(loss)], given, True)
        self.open[index].arrived = found
        self.passing = found if self.plan.upper_losses(index - 1) else []
        return h

    def _feedback(self, action: Action) -> None:
        source, below = self.plan.source(action), self.open[action.layer]
        if self.plan.options.projects:
            matrix = self.projections[action.top, action.layer]
            sent = [g if g is None else project(g, matrix, below.h[0]) for g in self.passing]
        else:
            # If this loss is all that a block gets, one pass serves its update too.
            scored = self.plan.architecture.layers[source].scored
            alone = scored + len(self.plan.upper_losses(source)) == 1
            block = self.open.pop(source) if alone else self.open[source]
            key = "block", source
            sent = self.passing = self._backward(key, block.h, self.passing, block.x, alone)
        below.arrived = add(below.arrived, sent)
        if action.top not in self.plan.upper_losses(action.layer - 1):
            self.passing = []

    def _update(self, index: int) -> None:
        if (block := self.open.pop(index, None)) is not None:
            self._backward(("block", index), block.h, block.arrived, [], True)
        del block
        self.closed(index, self)

    def _backward(
        self,
        key: tuple[str, int],
        outputs: list[Tensor],
        given: Gradients,
        x: list[Tensor],
        last: bool,
    ) -> Gradients:
        """Returns the gradients at ``x``. The ``last`` pass over a graph also gives the weights
        theirs, and frees it."""
        weights = self.objective.weights(key)
        wanted = [*weights, *x] if last else x
        # A checkpointed module runs again here, which must not move its statistics again.
        buffers = Snapshot(self.objective.module(key))
        found = backward(outputs, given, wanted, not last, weights, key in self.habits.reentrant)
        buffers.restore()
        for weight, part in zip(weights if last else (), found, strict=False):
            if part is not None:  # a weight may be shared
                earlier = self.gradients.get(weight)
                self.gradients[weight] = part if earlier is None else earlier + part
        return found[len(wanted) - len(x) :]
