"""Steps a user's own optimisers, one for each block, each as soon as its gradients are complete."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

import torch
from torch import Tensor

from ...engines.optimiser import check_gradients, laid_out_like
from ...method.rates import lr_share
from ...method.step_options import Options
from ...network import literals

_STATE: Final = "optimizers"  # names their state as a literal, and starts the name of each tensor


class OwnOptimisers:
    def __init__(
        self,
        factory: Callable[..., Any],
        users: Mapping[Tensor, set[int]],
        names: Mapping[Tensor, str],
    ) -> None:
        """``users`` has the blocks that use each parameter, and the last of them steps it."""
        self.names, self.steps = names, torch.zeros(1, dtype=torch.int64)
        self.each: list[tuple[Any, list[Tensor], set[int]]] = []
        for block in sorted(set(map(max, users.values()))):
            own = [parameter for parameter, blocks in users.items() if max(blocks) == block]
            optimiser = factory(list(own))
            if not isinstance(optimiser, torch.optim.Optimizer):
                raise TypeError(
                    "optimizer must make a torch.optim.Optimizer from a list of parameters, and "
                    f"gave a {type(optimiser).__name__}"
                )
            if {p for group in optimiser.param_groups for p in group["params"]} - set(own):
                raise ValueError("optimizer must use only the parameters that it is called with")
            self.each.append((optimiser, own, set[int]().union(*map(users.__getitem__, own))))
        self.lr = float(self.each[0][0].param_groups[0].get("lr") or 1)

    def waiting_for(self, block: int, closed: set[int]) -> Sequence[tuple[Any, list[Tensor]]]:
        """Returns the optimisers that can step now that this block is closed too."""
        return [(each, own) for each, own, users in self.each if block in users and users <= closed]

    def step(self, optimiser: Any, gradients: Mapping[Tensor, Tensor], options: Options) -> None:
        check_gradients({self.names[each]: gradient for each, gradient in gradients.items()})
        schedule = options.total_steps, options.warmup_steps, options.schedule == "linear"
        factor = options.lr / self.lr * lr_share(int(self.steps), *schedule)
        groups = [group for group in optimiser.param_groups if group.get("lr") and factor != 1]
        rates = [group["lr"] for group in groups]
        try:
            optimiser.zero_grad()
            for each, gradient in gradients.items():
                each.grad = gradient if gradient.is_sparse else laid_out_like(each, gradient)
            for group in groups:
                group["lr"] = group["lr"] * factor
            optimiser.step()
        finally:
            optimiser.zero_grad()
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate

    def views(self) -> dict[str, Tensor]:
        views, states = dict[str, Tensor](), [each.state_dict() for each, *_ in self.each]
        text = literals.pack("the optimiser's state", states, f"{_STATE}.", views)
        return views | {
            _STATE: torch.tensor(list(text.encode()), dtype=torch.uint8),
            "step": self.steps,
        }

    def load(self, state: Mapping[str, Tensor]) -> None:
        """Gives each optimiser its state, which it would otherwise make only at its first step."""
        if _STATE in state:
            copies = {name: each.clone() for name, each in state.items()}
            saved = literals.unpack(bytes(state[_STATE].tolist()).decode(), f"{_STATE}.", copies)
            for (optimiser, *_), each in zip(self.each, saved, strict=True):
                optimiser.load_state_dict(each)
