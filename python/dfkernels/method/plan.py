"""Gives the schedule of a step, as a list of actions on layers. Every engine follows it, except
the reference, which checks it.

A micro-batch goes up through the network once. At the end of each block its loss is known, and the
gradient of that loss goes down through the window. A layer is updated as soon as no later loss can
reach it, which frees its activations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Literal, NamedTuple

from .architecture import Architecture
from .step_options import Options


class Action(NamedTuple):
    kind: Literal["forward", "feedback", "update"]
    layer: int  # for feedback, the one that receives
    top: int = 0  # for feedback, the layer whose loss is sent


class Stream(NamedTuple):
    """Marks learning from single samples, which are normalised by running statistics."""

    only_anchors: bool  # learn, in the blocks from ``options.freeze`` on
    stateless: bool  # the optimiser is plain gradient descent


@dataclass(frozen=True)
class Plan:
    architecture: Architecture
    options: Options
    own: range | None = None  # in a pipeline, this rank's layers
    stream: Stream | None = None

    @property
    def layers(self) -> range:
        return self.own or range(len(self.architecture.layers))

    @property
    def learning(self) -> range:
        return range(max(self.layers.start, self.options.freeze), self.layers.stop)

    @property
    def only_anchors(self) -> bool:
        return bool(self.stream and self.stream.only_anchors)

    @cached_property
    def window(self) -> int:
        if self.only_anchors:
            return 1
        return min(self.options.window_in(self.architecture), len(self.architecture.layers))

    @cached_property
    def cut(self) -> int:
        return self.options.cut_in(self.architecture)

    def rows_in(self, layer: int, rows: int) -> int:
        """Returns how many of an image's ``rows`` reach a layer."""
        return rows if layer <= self.cut else self.options.rows_kept(rows)

    @property
    def dense_grad_inputs(self) -> bool:
        """Tells whether feedback has a gradient on every row, and not only on two. Statistics from
        all rows spread a gradient over all of them, and DF-O passes that on."""
        spread = self.options.norm == "all" and self.options.rule == "df-o" and self.window > 2
        return spread or self.all_negatives

    @property
    def all_negatives(self) -> bool:
        options = self.options
        return options.mining == "mean" or callable(options.loss) or self.architecture.anchored

    def blocks_of(self, tops: Sequence[int]) -> slice:
        """Returns the numbers of the consecutive blocks that end at these layers."""
        first = self.architecture.tops.index(tops[0])
        return slice(first, first + len(tops))

    def __iter__(self) -> Iterator[Action]:
        return (action for action in self._all_actions() if self.source(action) in self.layers)

    def phases(self) -> dict[str, list[Action]]:
        """Cuts a pipeline stage's actions in three: up to sending gradients to the rank below, up
        to sending activations to the rank above, and those that wait for that rank's gradients."""
        actions, cut = list(self), Action("forward", self.layers.stop)
        before = takewhile(lambda action: action != cut, self._all_actions())
        early = sum(self.source(action) in self.layers for action in before)
        sent = max((i + 1 for i, m in enumerate(actions) if m.layer not in self.layers), default=0)
        return {
            "to_gradients": actions[:sent],
            "to_activations": actions[sent:early],
            "deferred": actions[early:],
        }

    def _all_actions(self) -> Iterator[Action]:
        tops, window = self.architecture.tops, self.window
        # These are the lowest layers that the losses reach. The extra entry lets the last block
        # update every layer that is left.
        bottoms = [*(max(top - window + 1, self.options.freeze) for top in tops), tops[-1] + 1]
        for block, (top, size) in enumerate(zip(tops, self.architecture.blocks, strict=True)):
            for layer in range(top - size + 1, top + 1):
                yield Action("forward", layer)
            for layer in range(top, bottoms[block] - 1, -1):
                if layer > bottoms[block]:
                    yield Action("feedback", layer - 1, top)
                if layer < bottoms[block + 1]:
                    yield Action("update", layer)

    def rows_of(self, action: Action) -> int:
        """Returns about how many rows of each image an action works on."""
        rows = self.rows_in(self.source(action), 1 + self.options.negatives_in(self.architecture))
        return min(rows, {"forward": rows, "feedback": 2, "update": 3}[action.kind])

    def products_of(self, action: Action) -> int:
        """Returns an action's multiplications for one image, as a direct convolution has them."""
        shape = self.architecture.layers[self.source(action)]
        products = shape.products
        if action.kind == "feedback" and self.options.projects:  # it only mixes channels
            lower = self.architecture.layers[action.layer].out_channels
            products = shape.conv_height * shape.conv_width * shape.out_channels * lower
        return self.rows_of(action) * products

    def upper_losses(self, layer: int) -> list[int]:
        """Returns the higher layers whose losses reach this one."""
        window = self.window if layer >= self.options.freeze else 0
        return [top for top in self.architecture.tops if layer < top < layer + window]

    def source(self, action: Action) -> int:
        """Returns the layer that does an action's work. Feedback reads its grad_output."""
        if action.kind != "feedback":
            return action.layer
        return action.top if self.options.projects else action.layer + 1
