"""Registers an operation with ``torch.library``, and converts tensors to what the kernels read.

An operation cannot return ``None``, so a result that is missing is a tensor of no elements.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, Final, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.operands import MicroBatch
from ..method.geometry import CHANNEL_MULTIPLE, pad_channels
from .binding import fake, new_map

LIBRARY: Final = torch.library.Library("dfkernels", "FRAGMENT")


def _refuse_second_derivative(context: Any, *gradients: Tensor) -> NoReturn:
    raise RuntimeError(
        "the fused kernels have no second derivative. Undo them with dfkernels.accelerate(model, "
        "backend='reference'), or give backend='reference' to the operation or the Trainer"
    )


def register(
    body: Callable[..., Any],
    save: Callable[[Any, Any, Any], None] = lambda *_: None,
    differentiate: Callable[..., Any] = _refuse_second_derivative,
) -> Any:
    """Returns the operation that has the body's name and signature. ``torch.library.custom_op``
    would do the same, but its wrappers cost more than a small layer's kernels."""
    name = body.__name__.lstrip("_")
    LIBRARY.define(name + torch.library.infer_schema(body, mutates_args=()))
    LIBRARY.impl(name, body, "CompositeExplicitAutograd")
    torch.library.register_fake(f"dfkernels::{name}", partial(fake, body), lib=LIBRARY)
    op = getattr(torch.ops.dfkernels, name).default

    def below_autograd(*inputs: Any) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return op(*inputs)

    def forward(context: Any, *inputs: Any) -> Any:
        save(context, inputs, output := below_autograd(*inputs))
        return output

    def backward(context: Any, *gradients: Any) -> Any:
        """Spares the gradient's own operation a pass through autograd, if that records nothing."""
        with nullcontext() if torch.is_grad_enabled() else torch._C._AutoDispatchBelowAutograd():
            return differentiate(context, *gradients)

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(name, (torch.autograd.Function,), methods)

    native: Any = super(torch.autograd.Function, function)  # without the wrapper for torch.func

    def with_autograd(*inputs: Any) -> Any:
        if not torch.is_grad_enabled():
            return below_autograd(*inputs)
        return (function if torch._C._are_functorch_transforms_active() else native).apply(*inputs)

    LIBRARY.impl(name, with_autograd, "Autograd")
    return op


def padded(x: Tensor) -> Tensor:
    """Returns (B, C, H, W) with its channels padded, and last in memory. It is seldom a copy."""
    if extra := -x.shape[1] % CHANNEL_MULTIPLE:
        x = F.pad(x, (0, 0, 0, 0, 0, extra))
    return x.contiguous(memory_format=torch.channels_last)


def cropped(x: Tensor, channels: int) -> Tensor:
    """Undoes ``padded``. The result is no view, so that autograd lets it change in place."""
    if x.shape[1] == channels:
        return x
    return new_map(x, x.shape[0], channels, *x.shape[2:]).copy_(x[:, :channels])


def stored(x: Tensor) -> Tensor:
    """Views a padded map as the kernels' (B, 1, H, W, C)."""
    return x.permute(0, 2, 3, 1)[:, None]


def per_channel(values: Tensor | None, channels: int, default: float, like: Tensor) -> Tensor:
    """Returns a float32 value for each channel, padded."""
    if values is not None and not channels % CHANNEL_MULTIPLE and values.dtype == torch.float32:
        return values.contiguous()
    result = like.new_full((pad_channels(channels),), default, dtype=torch.float32)
    if values is not None:
        result[:channels] = values
    return result


def groups_of(x: Tensor, group_size: int) -> MicroBatch:
    return MicroBatch(x.shape[0], 1, torch.sym_min(group_size, x.shape[0]), 1)
