"""Converts operands to Triton's arguments: named tuples of pointers, counts and constants.

Triton compiles a kernel anew when an integer in a tuple is 1 or a multiple of 16, or when a pointer
is aligned otherwise. So one row an image is a constant for free, and a run's numbers of
negatives share one kernel.
"""

from typing import Any, NamedTuple, TypeAlias

import triton.language as tl
from torch import Tensor

from ...method.geometry import Geometry
from .. import operands

# A kernel gets this at run time: a block of values, a pointer, a scalar, or one of the tuples
# below.
Block: TypeAlias = tl.tensor


class ObjectiveArgs(NamedTuple):
    kind: tl.constexpr  # the name of a ``LossKind``, in lower case
    mean: tl.constexpr
    constant: float
    reg: float


def objective_args(loss: operands.Loss) -> ObjectiveArgs:
    kind, mean = constants(loss.kind.name.lower(), loss.mean)
    return ObjectiveArgs(kind, mean, loss.constant, loss.reg)


def loss_args(loss: operands.Loss | None) -> dict[str, Any]:
    """Returns the arguments of a kernel that may end with a loss."""
    return {
        "objective": loss and objective_args(loss),
        "loss": loss and loss.values,
        "grad_energy": loss and loss.grad_energy,
        "fault": loss and loss.fault,
        "fault_code": loss.fault_code if loss else 0,
    }


def selection_args(source: operands.Input) -> dict[str, Any]:
    """Returns the arguments of a kernel that calls ``place_of``."""
    chosen = source.selection
    return {"kept": chosen and chosen.kept, "x_rows": chosen.rows if chosen else 0}


class ParameterArgs(NamedTuple):
    """Holds no ``None`` or text, with which Triton 3.6 cannot compare the tuple to ``None``."""

    has_state: tl.constexpr
    has_direction: tl.constexpr
    value: Tensor
    state: Tensor
    step: Tensor
    rate: Tensor
    lr_scale: float
    decay: float
    noisy: tl.constexpr
    noise: float
    key: int
    direction: Tensor
    momentum: float


def parameter_args(
    learned: operands.ParameterState | None, step_state: operands.StepState
) -> ParameterArgs | None:
    if learned is None:
        return None
    optional = learned.state, learned.direction
    flags = constants(*(each is not None for each in optional))
    state, direction = (step_state.rate if each is None else each for each in optional)
    pointers = learned.value, state, step_state.step, step_state.rate
    noise = tl.constexpr(learned.noise > 0), learned.noise, learned.key if learned.noise else 0
    muon = direction, learned.momentum
    return ParameterArgs._make((*flags, *pointers, learned.lr_scale, learned.decay, *noise, *muon))


def optimiser_args(optimiser: operands.Optimiser | None) -> dict[str, Any]:
    """Returns the arguments of a kernel that may end with a step of the optimiser."""
    return {
        "fault": optimiser and optimiser.parameters.step_state.fault,
        "accumulate": int(bool(optimiser and optimiser.accumulate)),
        "apply": int(bool(optimiser and optimiser.apply)),
    }


class FilterArgs(NamedTuple):
    """Describes a filter on a map, as constants."""

    height: tl.constexpr  # these two are the input's
    width: tl.constexpr
    down: tl.constexpr  # these two count the taps
    across: tl.constexpr
    stride_down: tl.constexpr
    stride_across: tl.constexpr
    padding_down: tl.constexpr
    padding_across: tl.constexpr
    conv_height: tl.constexpr
    conv_width: tl.constexpr
    depthwise: tl.constexpr


def filter_args(each: Geometry) -> FilterArgs:
    sizes = each.height, each.width, *each.kernel, *each.stride, *each.padding
    return FilterArgs(*constants(*sizes, each.conv_height, each.conv_width, each.depthwise))


def constants(*values: int | str) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in values]
