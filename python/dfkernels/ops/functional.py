"""Checks the arguments of the public operations, and sends each to its back end."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Final, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from .. import backends
from ..backends.operands import Activation
from ..checks import check_choice, check_integer
from ..method import equations, step_options
from ..method.geometry import MOST_TAPS
from . import convolution, fused_layer, normalisation
from .binding import PRECISIONS
from .convolution import Pair

ACTIVATIONS: Final = {each.name.lower(): each.value for each in Activation if each}
_CUDNN: Final[Any] = torch.backends.cudnn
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
    precision = precision if own == "fp32" else own
    if device == "cpu" and name != "triton":
        chosen = backends.select(name, precision, torch.device(device))
        return chosen.name, chosen.precision
    name, chosen_precision, has_tf32 = _on_gpu(name, precision, device)
    if has_tf32 and precision == "fp32" and _CUDNN.conv.fp32_precision == "tf32":
        return name, "tf32"  # as cuDNN would
    return name, chosen_precision


@functools.cache
def _on_gpu(name: str, precision: str, device: str) -> tuple[str, str, bool]:
    chosen = backends.select(name, precision, place := torch.device(device))
    if chosen.name != "triton":
        return chosen.name, chosen.precision, False
    from ..backends.triton.runtime.targets import INTERPRETER, precisions, target_of

    target = target_of(place)
    return chosen.name, chosen.precision, target != INTERPRETER and "tf32" in precisions(target)


def check_precision(precision: str) -> None:
    if check_choice("precision", precision, step_options.PRECISIONS) == "fp16":
        raise ValueError(
            "precision='fp16' would lose small gradients, which nothing here scales: take 'bf16'"
        )


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def narrowed(x: Tensor, precision: str) -> Tensor:
    """Returns x in the type that the kernels read."""
    return x.bfloat16() if precision == "bf16" else x


def _teach_flop_counters() -> None:
    """Tells each running ``FlopCounterMode`` what the operations cost, as it counts PyTorch's.
    Registering that at import would import Triton."""

    def count(y: Tensor, weight: Tensor, *passes: bool) -> int:
        return 2 * sum(passes) * y.numel() // y.shape[1] * weight.numel()

    ours = torch.ops.dfkernels
    formulas = {
        ours.conv2d: lambda *given, out_val: count(out_val[0], given[1], True),
        ours.conv2d_backward: lambda *given, out_val: count(given[0], given[2], *given[6:8]),
        ours.layer: lambda *given, out_val: count(*given[:2], True),
        ours.layer_backward: lambda *given, out_val: count(*given[2:4], *given[9:11]),
    }
    for mode in _get_current_dispatch_mode_stack():
        getattr(getattr(mode, "counter", None), "flop_registry", {}).update(formulas)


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
        _teach_flop_counters()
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
    if (mean is None) != (variance is None):
        raise ValueError("running_mean and running_var go together: give both or neither")
    return None if mean is None or variance is None else torch.stack([mean, variance]).detach()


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
    x = _prepare(x, backend, precision)[0]
    _check_filter(x, weight, bias)
    return conv2d(x, weight, bias, padding=1, backend=backend, precision=precision)


def why_not_geometry(shape: Sequence[int], stride: Pair, padding: Pair, groups: int) -> str | None:
    """Returns why no kernel covers a convolution with a weight of this shape, or None."""
    if not shape[2] % 2 == shape[3] % 2 == 1:
        return f"its kernel of {shape[2]}x{shape[3]} is not odd"
    if shape[2] * shape[3] > MOST_TAPS:
        return f"its kernel of {shape[2]}x{shape[3]} has over {MOST_TAPS:,} taps"
    if not {*stride} <= {1, 2}:
        return f"its stride of {tuple(stride)} is not 1 or 2"
    if not (0 <= padding[0] < shape[2] and 0 <= padding[1] < shape[3]):
        return f"its padding of {tuple(padding)} is not from 0 to under its kernel's size"
    if groups != 1 and (shape[0], shape[1]) != (groups, 1):
        return f"its groups={groups} is neither 1 nor depthwise, with one filter for each channel"
    return None


def as_pair(value: Any, kernel: Sequence[int]) -> tuple[int, int]:
    """Reads a stride or a padding as PyTorch does."""
    if isinstance(value, str):
        return (kernel[0] // 2, kernel[1] // 2) if value == "same" else (0, 0)
    sides = value if isinstance(value, Sequence) else [value]
    if len(sides) not in (1, 2):
        raise ValueError(f"a stride or a padding is one integer or two, found {value!r}")
    return operator.index(sides[0]), operator.index(sides[-1])


def conv2d(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] | str = 0,
    groups: int = 1,
    *,
    backend: str = "auto",
    precision: str = "fp32",
) -> Tensor:
    """Returns ``F.conv2d(x, weight, bias, stride, padding, groups=groups)``.

    The kernel is odd and has at most 4,096 taps, a stride is 1 or 2, the padding is under the
    kernel's size, and ``groups`` is 1 or the channels. Anything else is refused. ``precision`` is
    that of the products of a float32 x, as for :class:`dfkernels.Trainer`. The result has x's type.
    """
    x, backend, precision = _prepare(x, backend, precision)
    if weight.ndim != 4 or weight.shape[1] * check_integer("groups", groups, 1) != x.shape[1]:
        raise ValueError(
            f"weight is {tuple(weight.shape)}, but an x of {tuple(x.shape)} with groups={groups} "
            f"needs (C_out, {x.shape[1]} / groups, height, width)"
        )
    shape = tuple(weight.shape)
    _check_fits("weight", weight, shape, x)
    _check_fits("bias", bias, shape[:1], x)
    steps, border = as_pair(stride, ()), as_pair(padding, shape[2:])
    if isinstance(padding, str):
        check_choice("padding", padding, ("valid", "same") if steps == (1, 1) else ("valid",))
    if reason := why_not_geometry(shape, steps, border, groups):
        raise ValueError(f"no kernel covers this convolution: {reason}")
    if x.shape[2] + 2 * border[0] < shape[2] or x.shape[3] + 2 * border[1] < shape[3]:
        raise ValueError(f"x is {tuple(x.shape)}, which is smaller than the kernel, even padded")
    if backend == "reference":
        return F.conv2d(x, weight, bias, steps, border, groups=groups)
    operands = narrowed(x, precision), weight.float(), _float(bias)
    y = convolution.convolve(*operands, steps, border, backend, precision)
    return y if y.dtype == x.dtype else y.to(x.dtype)


def batch_norm(
    x: Tensor,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
    *,
    residual: Tensor | None = None,
    activation: str | None = None,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    group_size: int | None = None,
    backend: str = "auto",
) -> Tensor:
    """Returns ``activation?(normalise(x) * scale + shift + residual)``, with an epsilon of 1e-5.

    ``activation`` is ``"relu"`` or else, without a residual, ``"relu6"``,
    ``"silu"`` or ``"hardswish"``.

    The statistics are those of the whole batch, or of each ``group_size`` images (ghost batch
    norm). If running statistics are given they are used in their place, and are not changed.
    """
    x, backend, _ = _prepare(
        x, backend, scale=scale, shift=shift, running_mean=running_mean, running_var=running_var
    )
    _check_fits("residual", residual, tuple(x.shape), x)
    moments, size = _moments(running_mean, running_var), _group_size(group_size, x)
    allowed = ["relu"] if residual is not None else list(ACTIVATIONS)
    name = None if activation is None else check_choice("activation", activation, allowed)
    if backend != "reference":
        residual = None if residual is None else residual.to(x.dtype)
        operands = x, _float(scale), _float(shift), residual, moments
        code = ACTIVATIONS[name] if name else 0
        y: Tensor = normalisation.batch_norm(*operands, size, code, backend)[0]
        return y
    if moments is None:
        y = torch.cat([equations.batch_norm(part[:, None], "all")[:, 0] for part in x.split(size)])
    else:
        y = equations.normalise(x, moments[0], moments[1])
    y = y if scale is None else y * scale[:, None, None]
    y = y if shift is None else y + shift[:, None, None]
    y = y if residual is None else y + residual
    return y if name is None else getattr(F, name)(y)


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
        fixed: Any = {"running_mean": running_mean, "running_var": running_var}
        x = batch_norm(x, scale, shift, **fixed, group_size=group_size, backend=backend)
        if backend == "reference":
            h = equations.pool_and_relu(F.conv2d(x, weight, bias, padding=1), pool)
            return h, goodness(h)
        unit = x.new_zeros(x.shape[1], dtype=torch.float32)
        moments = torch.stack([unit, unit + (1 - equations.EPSILON)])  # these change nothing
    operands = narrowed(x, precision), weight.float(), _float(bias), moments
    h, g, _, _ = fused_layer.layer(*operands, size, pool, backend, precision)
    return h.to(x.dtype), g


def goodness(h: Tensor) -> Tensor:
    """Returns the mean of ``h`` squared over all dimensions but the first, in float32 or wider."""
    if h.ndim < 2:
        raise ValueError(f"h must have a batch dimension and at least one more, found {h.shape}")
    return h.to(torch.promote_types(h.dtype, torch.float32)).square().mean([*range(1, h.ndim)])


def margin_loss(g: Tensor, margin: float = 1.0, reg: float = 0.0) -> Tensor:
    """Returns the batch's mean of ``relu(margin + n - p) + reg * n``.

    ``g`` is (B, 1 + N). Its first column is the positive's goodness ``p``, and ``n`` is the largest
    of the others.
    """
    if g.ndim != 2 or g.shape[1] < 2:
        raise ValueError(f"g must be (B, 1 + N) with at least one negative, found {tuple(g.shape)}")
    hardest = g[:, 1:].max(dim=1).values
    return (F.relu(margin + hardest - g[:, 0]) + reg * hardest).mean()
