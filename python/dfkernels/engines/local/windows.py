"""Follows the plan with a user's modules, under autograd. Each block is one layer of the plan.

The graph is cut only where a window begins or ends, so backpropagation is the plain loop. Each
segment between two cuts runs once. A loss passes down through it for its input's gradient alone,
and one last pass gives every other leaf the sum of what arrived. All of it lands in ``.grad``.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ...method.equations import as_map
from ...method.plan import Plan
from .batches import leaves_of, map_tensors, tensors_in
from .graphs import Gradients, add, backward, nodes_of, settle_compiled, take_gradients
from .module_state import in_mode, keeping_buffers
from .objective import Objective


def project(gradient: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """Mixes the channels at each pixel, and spreads the result over the map of ``like``."""
    mixed = torch.einsum("rchw,cd->rdhw", as_map(gradient), matrix.to(gradient))
    size = as_map(like).shape[2:]
    share = mixed.shape[2:].numel() / size.numel()
    return F.interpolate(share * mixed, size).reshape(like.shape)


@dataclass
class _Segment:
    """Holds blocks whose graph is alive. ``x`` and ``h`` are the tensors that enter and leave."""

    blocks: range
    losses: list[int]  # the blocks whose losses reach it
    x: list[Tensor]
    h: list[Tensor]

    def __post_init__(self) -> None:
        nodes = nodes_of(self.h)
        leaves = {node.variable for node in nodes if hasattr(node, "variable")} - set(self.x)
        # A reentrant checkpoint hides its leaves.
        self.leaves = None if any("CheckpointFunction" in n.name() for n in nodes) else [*leaves]
        self.keep = settle_compiled(nodes)
        self.arrived: Gradients = []  # at h, and not yet at those leaves

    def send(self, given: Gradients, sends: bool, closes: bool) -> Gradients:
        """Returns one loss's gradients at x, if it ``sends`` any. The last loss ``closes`` it."""
        at_once = sends and (self.leaves is None or (closes and not self.arrived))
        if sends:
            only = None if at_once else [each for each in self.x if each.requires_grad]
            backward(self.h, given, only, self.keep or not (at_once and closes))
        sent, self.arrived = take_gradients(self.x), add(self.arrived, [] if at_once else given)
        if closes:
            backward(self.h, self.arrived, self.leaves, self.keep)
            self.x, self.h, self.arrived = [], [], []
        return sent


class Windows:
    """Remembers what the first step has shown of the blocks. Later steps pay only where needed."""

    def __init__(self, plan: Plan, projections: Mapping[tuple[int, int], Tensor]) -> None:
        self.projections = projections if plan.options.projects else None
        self.tops = [top for top in plan.architecture.tops if top in plan.learning]
        self.reaching = [[i] * (i in self.tops) + plan.upper_losses(i) for i in plan.layers]
        self.known = False
        self.in_place, self.reentrant = set[Hashable](), set[int]()

    def run(self, objective: Objective) -> Iterator[int]:
        """Yields the block of each loss, once the windows that end with it have been closed."""
        value = objective.task.net.first_input(objective.inputs, objective.targets)
        alive, sole = list[_Segment](), len(self.tops) == 1
        for losses, members in groupby(range(len(self.reaching)), self.reaching.__getitem__):
            blocks = range((listed := list(members))[0], listed[-1] + 1)
            forward, top = partial(objective.forward, blocks, self.tops), blocks[-1]
            if not losses:
                with torch.no_grad(), in_mode(objective.modules(blocks), False):
                    value = forward(value)
                continue
            if not blocks.start and (not objective.task.owns_input or value.requires_grad):
                x, value = list[Tensor](), forward(value)
            else:
                sends = bool(alive) and not self.projections
                x, value = self._cut(blocks.start, forward, value, sends)
            if not (sole or self.known):
                _check_cut(top, value)
            value = objective.loss(top, value) if sole else _apart(objective.modules(blocks), value)
            alive.append(_Segment(blocks, losses, x, tensors_in(value)))
            self.reentrant |= {blocks.start} if alive[-1].leaves is None else set()
            del x
            if top in self.tops:
                self._descend(objective, alive, value, sole)
                alive = [each for each in alive if each.losses[-1] > top]
                yield top
        self.known |= bool(objective.terms)

    def _cut(
        self, key: Hashable, function: Callable[[Any], Any], value: Any, sends: bool
    ) -> tuple[list[Tensor], Any]:
        """Calls a function on a value that is cut from its graph. Returns the tensors of that
        value, which need a gradient if the function ``sends`` one back, and the result."""
        x = [t.detach().requires_grad_(sends and t.requires_grad) for t in tensors_in(value)]
        # A reentrant checkpoint has a graph only if its input has one.
        if (key in self.reentrant or not self.known) and not any(t.requires_grad for t in x):
            for each in [each for each in x if each.is_floating_point()][:1]:
                each.requires_grad_()
        copies = [each.clone() for each in x] if key in self.in_place or not self.known else []
        versions, lent = [each._version for each in copies], iter(copies or x)
        result = function(map_tensors(lambda _: next(lent), value))
        if versions != [each._version for each in copies]:
            self.in_place.add(key)
        return x, result

    def _descend(self, objective: Objective, alive: list[_Segment], h: Any, sole: bool) -> None:
        """Takes the last block's loss down through its window, which is all that is alive."""
        top = alive[-1].blocks[-1]
        passing: Gradients = [torch.ones_like(each) for each in alive[-1].h] if sole else []
        if not sole:  # the graph is kept, since a loss may use what its blocks have kept aside
            x, loss = self._cut(("head", top), partial(objective.loss, top), h, True)
            settle_compiled(nodes_of(roots := tensors_in(loss)))
            with keeping_buffers(objective.task.net.heads and objective.task.net.heads[top]):
                backward(roots, [*map(torch.ones_like, roots)], None, True)
            passing = take_gradients(x)
            del x, loss, roots
        at_top = passing if self.projections else []
        for segment in reversed(alive):
            if self.projections and (lower := segment.blocks.start) < top:
                matrix = self.projections[top, lower]
                passing = [g if g is None else project(g, matrix, segment.h[0]) for g in at_top]
            sends = segment is not alive[0] and not self.projections
            # A checkpointed module runs again here, which must not move its statistics again.
            with keeping_buffers(*objective.modules(segment.blocks)):
                passing = segment.send(passing, sends, segment.losses[-1] == top)


def _check_cut(index: int, value: Any) -> None:
    for leaf in leaves_of(value):
        inside = () if isinstance(leaf, Tensor | nn.Module) else getattr(leaf, "__dict__", None)
        if any(each.requires_grad for each in tensors_in(inside)):
            raise TypeError(
                f"block {index} returns tensors inside a {type(leaf).__name__}, where no window "
                "can cut them: return a tensor, or a tuple, a mapping or a dataclass of tensors"
            )


def _apart(blocks: list[nn.Module], value: Any) -> Any:
    """Copies any weight that a block hands on, since it may be stepped while this is in use."""

    def memory(tensor: Tensor) -> int | None:
        return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else None

    weights = {memory(x) for block in blocks for x in block.parameters() if not is_lazy(x)}
    return map_tensors(lambda each: each.clone() if memory(each) in weights else each, value)
