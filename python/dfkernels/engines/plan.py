"""The training algorithm: what happens to which layer, in which order.

A chunk climbs the network once. At the top of a block its loss is known, and that error goes down
through the window. A layer is updated as soon as no later loss can reach it, which frees its
activations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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

    @property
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
        tops, window = self.architecture.tops, self.window
        # The lowest layer that each loss reaches; after the last, every layer is done with.
        bottoms = [*(max(top - window + 1, 0) for top in tops), tops[-1] + 1]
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
        window = self.window
        return [top for top in self.architecture.tops if layer < top < layer + window]

    def source(self, feedback: Move) -> int:
        """The layer whose error is sent."""
        return feedback.top if self.options.projects else feedback.layer + 1
