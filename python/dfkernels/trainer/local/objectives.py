"""Says what a batch is to each kind of ``LocalNetwork``: its first input, and each block's loss."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ...engines.ranks import Ranks
from ...method import equations
from ...method.step_options import Options
from ...network import LocalNetwork, local
from ...network.blocks import naming_errors
from .graphs import tensors_in


def count_rows(inputs: Any, targets: Any = None) -> int:
    """Returns the length of a batch's first tensor, or of a batch that is a list of texts."""
    lengths = (len(each) for each in tensors_in((inputs, targets)) if each.ndim)
    return next(lengths, len(inputs) if isinstance(inputs, list) else 1)


def take_rows(value: Any, rows: slice, count: int) -> Any:
    """Cuts each tensor, and each list of texts, that has an entry for each of ``count`` rows."""

    def is_texts(each: Any) -> bool:
        return isinstance(each, list | tuple) and all(isinstance(item, str) for item in each)

    def take(each: Any) -> Any:
        has_rows = (getattr(each, "ndim", 0) or is_texts(each)) and len(each) == count
        return each[rows] if has_rows else each

    return pytree.tree_map(take, value, is_leaf=is_texts)


def to_device(value: Any, device: torch.device) -> Any:
    if all(each.device == device for each in tensors_in(value)):
        return value  # the very object that the user gave
    return pytree.tree_map_only(Tensor, lambda each: each.to(device), value)


class OwnHeads:
    """Holds this rank's rows of a batch, as the user gave them."""

    def __init__(
        self, net: LocalNetwork, options: Options, inputs: Any, targets: Any, ranks: Ranks
    ) -> None:
        self.net, self.options, self.count = net, options, count_rows(inputs, targets)
        self.rows = ranks.share(self.count)
        self.share = (self.rows.stop - self.rows.start) / self.count  # of the batch's loss
        if ranks.count > 1:  # a rank that has no row repeats another's, and counts for nothing
            rows = self.rows if self.share else slice(None)
            inputs, targets = take_rows((inputs, targets), rows, self.count)
        self.inputs, self.targets = to_device((inputs, targets), next(net.parameters()).device)

    def module(self, key: tuple[str, int]) -> Any:
        kind, index = key
        return (self.net.blocks if kind == "block" else self.net.heads or ())[index]

    def weights(self, key: tuple[str, int]) -> list[Tensor]:
        return local.weights_of(self.net, *key)

    def first_input(self) -> Any:
        return self.inputs

    def run_block(self, index: int, x: Any) -> Any:
        with naming_errors("block", index, self.net.blocks[index], x):
            return self.net.blocks[index](x)

    def take_loss(self, index: int, h: Any) -> Tensor:
        with naming_errors("head", index, head := self.module(("head", index)), h):
            output = head(h)
        assert callable(self.options.loss)
        return equations.call_loss(self.options.loss, output, self.targets, index)

    def notice(self, index: int, h: Any) -> None:
        """Is shown the output of a block that has no loss in this step."""

    def goodness(self, ranks: Ranks) -> Tensor:
        return torch.empty(self.count, 0, len(self.net.blocks))


class BuiltIn(OwnHeads):
    """Holds pixels and (images, rows) labels. Its heads give the goodness."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.scores: list[Tensor] = []

    def module(self, key: tuple[str, int]) -> Any:
        return super().module(key) if key[0] == "block" else nn.Identity()

    def first_input(self) -> Tensor:
        return local.first_input(self.net, self.inputs, self.targets)

    def run_block(self, index: int, x: Tensor) -> Tensor:
        return local.run_block(self.net, index, x, protect=False)

    def take_loss(self, index: int, h: Tensor) -> Tensor:
        g, labels, options = self._goodness(index, h), self.targets[:, 0], self.options
        if callable(options.loss):
            return equations.call_loss(options.loss, g, labels, index)
        return equations.image_losses(g, labels, self.net.architecture.anchored, options).mean()

    @torch.no_grad()
    def notice(self, index: int, h: Tensor) -> None:
        self._goodness(index, h)

    def _goodness(self, index: int, h: Tensor) -> Tensor:
        g = local.goodness_of(self.net, index, h, lean=True).view(len(self.targets), -1)
        self.scores.append(g.detach())
        return g

    def goodness(self, ranks: Ranks) -> Tensor:
        mine = torch.stack(self.scores, dim=2)
        whole = mine.new_zeros(self.count, *mine.shape[1:])
        whole[self.rows] = mine[: self.rows.stop - self.rows.start]
        ranks.add_up([whole])
        return whole
