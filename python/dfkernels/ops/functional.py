"""Checks the arguments of the public operations, and sends each to its back end."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import backends
from ..checks import check_choice, check_integer
from ..method import equations, step_options
from . import convolution, normalisation
from .launching import PRECISIONS

Function = TypeVar("Function", bound=Callable[..., Any])


def constant_when_compiled(function: Function) -> Function:
    """Does all that ``torch.compiler.assume_constant_result`` does. Calling that would import the
    compiler, which adds seconds to every ``import dfkernels``."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@constant_when_compiled
def choose_kernels(name: str, precision: str, device: str, dtype: torch.dtype) -> tuple[str, str]:
    """Returns the back end for such tensors, and the precision of its products."""
    check_precision(precision)
    if name == "reference" and precision in ("fp32", "auto"):
        return name, "fp32"
    own = PRECISIONS.get(dtype)
    if own is None or (own != "fp32" and name != "triton" and device == "cpu"):
        raise TypeError(
            f"x is {dtype}, but the C++ kernels take float32, and the Triton kernels also bfloat16 "
            "and float16: convert it, or take backend='reference'"
        )
    chosen = backends.select(name, precision if own == "fp32" else own, torch.device(device))
    return chosen.name, chosen.precision


def check_precision(precision: str) -> None:
    if check_choice("precision", precision, step_options.PRECISIONS) == "fp16":
        raise ValueError(
            "precision='fp16' would lose small gradients: take 'bf16', or use torch.autocast with "
            "a GradScaler"
        )


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def narrowed(x: Tensor, precision: str) -> Tensor:
    """Returns x in the type that the kernels read."""
    return x.bfloat16() if precision == "bf16" else x


def _prepare(
    x: Tensor, backend: str, precision: str = "fp32", **per_channel: Tensor | None
) -> tuple[Tensor, str, str]:
    """Checks x and what must have a value for each of its channels, and applies autocast."""
    if not isinstance(x, Tensor) or x.ndim != 4 or x.numel() == 0:
        found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(f"x must be a (B, C, H, W) tensor that is not empty, found {found}")
    for name, each in per_channel.items():
        _check_fits(name, each, (x.shape[1],), x)
    if backend != "reference" and torch.is_autocast_enabled(x.device.type):
        narrow = backend == "triton" or not x.is_cpu
        x = x.to(torch.get_autocast_dtype(x.device.type) if narrow else torch.float32)
    backend, precision = choose_kernels(backend, precision, str(x.device), x.dtype)
    if backend != "reference" and in_forward_mode():  # PyTorch would take the tangents for zeros
        raise RuntimeError(
            "the fused kernels have no forward-mode derivative (jvp): take backend='reference'"
        )
    if not torch.compiler.is_compiling() and torch._C._len_torch_dispatch_stack():
        convolution.teach_flop_counters()
    return x, backend, precision


def _check_fits(name: str, tensor: Tensor | None, shape: tuple[int, ...], x: Tensor) -> None:
    if tensor is not None and (tuple(tensor.shape) != shape or tensor.device != x.device):
        raise ValueError(
            f"{name} is {tuple(tensor.shape)} on {tensor.device}, but an x of {tuple(x.shape)} "
            f"needs {shape} on {x.device}"
        )


def _check_filter(x: Tensor, weight: Tensor, bias: Tensor | None) -> None:
    _check_fits("weight", weight, (*weight.shape[:1], x.shape[1], 3, 3), x)
    _check_fits("bias", bias, (weight.shape[0],), x)


def _float(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.float()


def _moments(mean: Tensor | None, variance: Tensor | None) -> Tensor | None:
    if mean is None and variance is None:
        return None
    if mean is None or variance is None:
        raise ValueError("running_mean and running_var go together: give both or neither")
    return torch.stack([mean, variance]).detach()


def _group_size(group_size: int | None, x: Tensor) -> int:
    return x.shape[0] if group_size is None else check_integer("group_size", group_size, 1)


def conv3x3(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    backend: str = "auto",
    precision: str = "fp32",
) -> Tensor:
    """Returns ``F.conv2d(x, weight, bias, padding=1)`` for a (C_out, C_in, 3, 3) weight.

    ``precision`` is that of the products of a float32 x, as for :class:`dfkernels.Trainer`. The
    result has x's type.
    """
    x, backend, precision = _prepare(x, backend, precision)
    _check_filter(x, weight, bias)
    if backend == "reference":
        return F.conv2d(x, weight, bias, padding=1)
    result: Tensor = convolution.conv3x3(
        narrowed(x, precision), weight.float(), _float(bias), backend, precision
    )
    return result.to(x.dtype)


def batch_norm(
    x: Tensor,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
    *,
    residual: Tensor | None = None,
    relu: bool = False,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    group_size: int | None = None,
    backend: str = "auto",
) -> Tensor:
    """Returns ``relu?(normalise(x) * scale + shift + residual)``, with an epsilon of 1e-5.

    The statistics are those of the whole batch, or of each ``group_size`` images (ghost batch
    norm). If running statistics are given they are used in their place, and are not changed.
    """
    x, backend, _ = _prepare(
        x, backend, scale=scale, shift=shift, running_mean=running_mean, running_var=running_var
    )
    _check_fits("residual", residual, tuple(x.shape), x)
    moments, size = _moments(running_mean, running_var), _group_size(group_size, x)
    if backend != "reference":
        residual = None if residual is None else residual.to(x.dtype)
        y: Tensor = normalisation.batch_norm(
            x, _float(scale), _float(shift), residual, moments, size, relu, backend
        )[0]
        return y
    if moments is None:
        y = torch.cat([equations.batch_norm(part[:, None], "all")[:, 0] for part in x.split(size)])
    else:
        y = equations.normalise(x, moments[0], moments[1])
    y = y if scale is None else y * scale[:, None, None]
    y = y if shift is None else y + shift[:, None, None]
    y = y if residual is None else y + residual
    return F.relu(y) if relu else y


def layer(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    pool: bool = False,
    *,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    group_size: int | None = None,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
    backend: str = "auto",
    precision: str = "fp32",
) -> tuple[Tensor, Tensor]:
    """Returns ``h = relu(maxpool2?(conv3x3(batch_norm(x)) + bias))`` and its goodness (B,).

    The keywords are those of :func:`batch_norm` and :func:`conv3x3`. A scale or a shift costs one
    more pass over x.
    """
    x, backend, precision = _prepare(
        x, backend, precision, running_mean=running_mean, running_var=running_var
    )
    _check_filter(x, weight, bias)
    if pool and min(x.shape[2], x.shape[3]) < 2:
        raise ValueError(f"pool=True needs a map of at least 2x2, found {tuple(x.shape[2:])}")
    moments, size = _moments(running_mean, running_var), _group_size(group_size, x)
    if backend == "reference" or scale is not None or shift is not None:
        x = batch_norm(
            x,
            scale,
            shift,
            running_mean=running_mean,
            running_var=running_var,
            group_size=group_size,
            backend=backend,
        )
        if backend == "reference":
            h = equations.pool_and_relu(F.conv2d(x, weight, bias, padding=1), pool)
            return h, goodness(h)
        unit = x.new_zeros(x.shape[1], dtype=torch.float32)
        moments = torch.stack([unit, unit + (1 - equations.EPSILON)])  # these change nothing
    h, g, _, _ = convolution.layer(
        narrowed(x, precision),
        weight.float(),
        _float(bias),
        moments,
        size,
        pool,
        backend,
        precision,
    )
    return h.to(x.dtype), g


def goodness(h: Tensor) -> Tensor:
    """Returns the mean of ``h`` squared over all dimensions but the first, in float32 or wider."""
    if h.ndim < 2:
        raise ValueError(
            f"h must have a batch dimension and at least one more, found {tuple(h.shape)}"
        )
    return (
        h.to(torch.promote_types(h.dtype, torch.float32)).square().mean(dim=tuple(range(1, h.ndim)))
    )


def margin_loss(g: Tensor, margin: float = 1.0, reg: float = 0.0) -> Tensor:
    """Returns the batch's mean of ``relu(margin + n - p) + reg * n``.

    ``g`` is (B, 1 + N). Its first column is the positive's goodness ``p``, and ``n`` is the largest
    of the others.
    """
    if g.ndim != 2 or g.shape[1] < 2:
        raise ValueError(f"g must be (B, 1 + N) with at least one negative, found {tuple(g.shape)}")
    hardest = g[:, 1:].max(dim=1).values
    return (F.relu(margin + hardest - g[:, 0]) + reg * hardest).mean()
