"""Steps a user's own optimisers: one for each block or, under backpropagation, one for all."""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Final

import torch
from torch import Tensor

from ...method.rates import lr_share
from ...method.step_options import Options
from ..optimiser import Gradients, laid_out_like
from . import literals

_STATE: Final = "optimizers"  # names their state as a literal, and starts the name of each tensor


def _needs_closure(optimiser: torch.optim.Optimizer) -> bool:
    closure = inspect.signature(optimiser.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


class OwnOptimisers:
    def __init__(
        self, options: Options, learning: Mapping[str, Tensor], blocks: Mapping[str, int]
    ) -> None:
        """``blocks`` has the last block that holds each parameter."""
        self.factory: Any = options.optimizer
        self.learning, self.blocks = learning, blocks
        self.steps = torch.zeros(1, dtype=torch.int64)
        self._make(by_block=options.rule != "bp")
        self.lr = float(self.each[0][0].param_groups[0].get("lr") or 1)
        if self.each[0][2] and (options.rule, options.accumulate, options.clip) != ("bp", 1, None):
            raise ValueError("a closure's optimizer needs rule='bp', and no accumulate or clip")

    def _make(self, by_block: bool) -> None:
        groups = defaultdict[int, dict[str, Tensor]](dict)
        for name, parameter in self.learning.items():
            groups[self.blocks[name] * by_block][name] = parameter
        self.each: list[tuple[Any, dict[str, Tensor], bool]] = []
        for _, own in sorted(groups.items()):
            if not isinstance(optimiser := self.factory([*own.values()]), torch.optim.Optimizer):
                raise TypeError(
                    "optimizer must make a torch.optim.Optimizer from a list of parameters, and "
                    f"gave a {type(optimiser).__name__}"
                )
            held = {each for group in optimiser.param_groups for each in group["params"]}
            if by_block and held - {*own.values()}:
                raise ValueError("optimizer must use only the parameters that it is called with")
            self.each.append((optimiser, own, _needs_closure(optimiser)))

    def step(self, gradients: Gradients, options: Options, closure: Any = None) -> None:
        """Steps those whose parameters are named."""
        schedule = options.decay_steps, options.warmup_steps, options.schedule == "linear"
        factor = options.lr / self.lr * lr_share(int(self.steps), *schedule)
        for optimiser, own, needs_closure in self.each:
            if next(iter(own)) in gradients:
                for name, each in own.items():
                    g = gradients[name]
                    each.grad = g if g is None or g.is_sparse else laid_out_like(each, g)
                _step_at(factor, optimiser, *[closure] * needs_closure)
                optimiser.zero_grad()

    def views(self) -> dict[str, Tensor]:
        views, states = dict[str, Tensor](), [each.state_dict() for each, *_ in self.each]
        text = literals.pack("the optimiser's state", states, f"{_STATE}.", views)
        encoded = torch.tensor(list(text.encode()), dtype=torch.uint8)
        return views | {_STATE: encoded, "step": self.steps}

    def expect(self, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Gives each optimiser its state, which it would otherwise make only at its first step."""
        if _STATE not in state:
            return state
        copies = {name: each.clone() for name, each in state.items()}
        saved = literals.unpack(bytes(state[_STATE].tolist()).decode(), f"{_STATE}.", copies)
        if len(saved) > len(self.each):  # in format 4, backpropagation had one for each block
            self._make(by_block=True)
        for (optimiser, *_), each in zip(self.each, saved, strict=True):
            optimiser.load_state_dict(each)
        return {**state, _STATE: self.views()[_STATE]}


def _step_at(factor: float, optimiser: Any, *closure: Any) -> None:
    """Steps at a multiple of the optimiser's own rate. What it then does to that rate is kept, and
    its hooks see the rate without the factor."""
    lent = [(group, group["lr"]) for group in optimiser.param_groups if group.get("lr")]
    for group, rate in lent:
        group["lr"] = rate * factor

    def give_back(*_: Any) -> None:
        for group, rate in lent:
            changed = factor and group["lr"] != rate * factor
            group["lr"] = group["lr"] / factor if changed else rate
        lent.clear()

    with optimiser.register_step_post_hook(give_back) as hook:
        optimiser._optimizer_step_post_hooks.move_to_end(hook.id, last=False)
        try:
            optimiser.step(*closure)
        finally:
            give_back()
