"""Presents a trainer's optimiser as a ``torch.optim.Optimizer``, for schedulers and frameworks."""

import warnings
from collections.abc import Callable
from typing import Any, Final

import torch
from torch import Tensor

from ..checks import check_number

_MOMENTS: Final = {"mean": "exp_avg", "square": "exp_avg_sq"}  # our names, and Adam's
_FIXED: Final = "betas", "eps", "momentum", "amsgrad", "maximize", "nesterov", "dampening"


class TrainerOptimizer(torch.optim.Optimizer):
    """Has one group, whose ``lr`` and ``weight_decay`` every step follows.

    Its ``state`` is the trainer's own: each parameter's moments under Adam's names, and the rest
    under ``"trainer"``. The kernels apply gradients as they form them, so a step is taken by a
    closure that calls ``Trainer.step``. That does so itself when it is called outside one.
    """

    def __init__(self, owner: Any, lr: float, weight_decay: float) -> None:
        self.owner, self.stepping = owner, False
        super().__init__(list(self._moments()), {"lr": lr, "weight_decay": weight_decay})

    def __getstate__(self) -> dict[str, Any]:
        names = "owner", "stepping", "defaults", "param_groups"
        return {name: vars(self)[name] for name in names}

    def _moments(self) -> dict[Tensor, dict[str, Tensor]]:
        views = self.owner._views()
        return {
            parameter: {"step": (views["step"] - views.get(f"skipped.{name}", 0))[0]}
            | {b: views[key] for a, b in _MOMENTS.items() if (key := f"{a}.{name}") in views}
            for name, parameter in self.owner.net.named_parameters()
            if f"mean.{name}" in views or "optimizers" in views  # the latter are a user's own
        }

    @property
    def state(self) -> Any:
        moments, views = self._moments(), self.owner._views()
        self.param_groups[0]["params"] = list(moments)  # a user may have replaced some
        rest = {name: each for name, each in views.items() if name.split(".")[0] not in _MOMENTS}
        return {**moments, "trainer": rest}

    @state.setter
    def state(self, value: Any) -> None:
        if value:
            raise AttributeError("the state is the trainer's: change it with load_state_dict")

    def state_dict(self) -> dict[str, Any]:
        self.owner.synchronize()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        (group,), saved = state_dict["param_groups"], state_dict["state"]
        if saved:  # the third release saved only the rate
            names = {each: name for name, each in self.owner.net.named_parameters()}
            mine, state = list(self._moments()), dict(saved.get("trainer", {}))
            if len(group["params"]) != len(mine):
                raise ValueError(f"the state has {len(group['params'])} weights, not {len(mine)}")
            for number, parameter in zip(group["params"], mine, strict=True):
                for ours, adam in _MOMENTS.items():
                    if adam in saved.get(number, ()):
                        state[f"{ours}.{names[parameter]}"] = saved[number][adam]
            self.owner.load_state_dict(state)
        self.param_groups[0].update({k: each for k, each in group.items() if k != "params"})
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("trainer.optimizer has one group, with the parameters of its network")
        super().add_param_group(param_group)

    def rates(self) -> tuple[float, float]:
        """Returns the checked ``lr`` and ``weight_decay``."""
        group = self.param_groups[0]
        for name in _FIXED:
            if name in group:
                raise ValueError(f"trainer.optimizer follows only lr and weight_decay, not {name}")
        lr, decay = (check_number(name, float(group[name])) for name in ("lr", "weight_decay"))
        return lr, decay

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Calls the closure, which calls ``Trainer.step``, and returns its result."""
        if closure is None:
            if any(each.grad is not None for each in self.param_groups[0]["params"]):
                text = "trainer.optimizer does not apply the gradients of backward()"
                warnings.warn(f"{text}: call trainer.step(images, labels)", stacklevel=3)
            return None
        self.stepping = True
        try:
            return closure()
        finally:
            self.stepping = False
