"""The training algorithm: what happens to which layer, in which order.

A chunk climbs the network once. At the top of a block its loss is known, and that error goes down
through the window. A layer is updated as soon as no later loss can reach it, which frees its
activations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Literal, NamedTuple

from ..method.architecture import Architecture
from ..method.step_options import Options


class Move(NamedTuple):
    kind: Literal["forward", "feedback", "update"]
    layer: int  # for feedback, the one that receives
    top: int = 0  # for feedback, the layer whose loss is sent


@dataclass(frozen=True)
class Plan:
    architecture: Architecture
    options: Options
    own: range | None = None  # in a pipeline, this rank's layers

    @property
    def layers(self) -> range:
        return self.own or range(len(self.architecture.layers))

    @property
    def learning(self) -> range:
        return range(max(self.layers.start, self.options.freeze), self.layers.stop)

    @cached_property
    def window(self) -> int:
        return min(self.options.window_in(self.architecture), len(self.architecture.layers))

    @property
    def dense_messages(self) -> bool:
        """Statistics from all rows spread an error over all rows, and DF-O passes that on."""
        spread = self.options.norm == "all" and self.options.rule == "df-o" and self.window > 2
        return spread or self.pulls_all

    @property
    def pulls_all(self) -> bool:
        return self.options.mining == "mean" or self.architecture.anchored

    def __iter__(self) -> Iterator[Move]:
        return (move for move in self._all_moves() if self.source(move) in self.layers)

    def phases(self) -> dict[str, list[Move]]:
        """In a pipeline: the moves up to the answer to the rank below, those until the rank above
        takes the chunk over, and those that wait for its answer."""
        moves, handover = list(self), Move("forward", self.layers.stop)
        before = takewhile(lambda move: move != handover, self._all_moves())
        early = sum(self.source(move) in self.layers for move in before)
        answer = max((i + 1 for i, m in enumerate(moves) if m.layer not in self.layers), default=0)
        return {"answer": moves[:answer], "early": moves[answer:early], "late": moves[early:]}

    def _all_moves(self) -> Iterator[Move]:
        tops, window = self.architecture.tops, self.window
        # The lowest layer that each loss reaches; after the last, every layer is done with.
        bottoms = [*(max(top - window + 1, self.options.freeze) for top in tops), tops[-1] + 1]
        for block, (top, size) in enumerate(zip(tops, self.architecture.blocks, strict=True)):
            for layer in range(top - size + 1, top + 1):
                yield Move("forward", layer)
            for layer in range(top, bottoms[block] - 1, -1):
                if layer > bottoms[block]:
                    yield Move("feedback", layer - 1, top)
                if layer < bottoms[block + 1]:
                    yield Move("update", layer)

    def senders(self, layer: int) -> list[int]:
        """The higher layers whose losses reach this one."""
        window = self.window if layer >= self.options.freeze else 0
        return [top for top in self.architecture.tops if layer < top < layer + window]

    def source(self, move: Move) -> int:
        """The layer whose work a move is: for feedback, the one whose error is sent."""
        if move.kind != "feedback":
            return move.layer
        return move.top if self.options.projects else move.layer + 1
