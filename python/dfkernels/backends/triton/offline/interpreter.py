"""Runs a kernel in Triton's interpreter without ``TRITON_INTERPRET``.

That variable acts on the whole process, and only if it is set before Triton is first imported,
which PyTorch may already have done. Switching for one launch at a time leaves a user's own kernels,
and the compiler, alone.

The interpreter holds bfloat16 as integers: it multiplies their bit patterns, and rounds by cutting
off. Here it is given a GPU's arithmetic for that type.
"""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction

from ..runtime.launch import KernelLaunch

_lock = threading.Lock()  # the interpreter patches triton.language while it runs
_builder = interpreter.interpreter_builder
_patch_lang_tensor = interpreter._patch_lang_tensor


@functools.cache
def _interpreted(function: Callable[..., Any]) -> Any:
    return interpreter.InterpretedFunction(function)


def _call_helper(helper: Any, *args: Any, **kwargs: Any) -> Any:
    return _interpreted(helper.fn).rewrite()(*args, **kwargs)


def _cast(source: Any, to: Any) -> Any:
    types = source.dtype.scalar, to.scalar
    if types == (tl.float32, tl.bfloat16):
        data = torch.tensor(source.data).bfloat16().view(torch.uint16).numpy()
    elif types == (tl.bfloat16, tl.float32):
        data = (source.data.astype(np.uint32) << 16).view(np.float32)
    else:
        return type(_builder).cast_impl(_builder, source, to)
    return interpreter.TensorHandle(data, to.scalar)


def _dot(left: Any, right: Any, *more: Any) -> Any:
    if left.dtype.scalar == tl.bfloat16:
        left, right = _cast(left, tl.float32), _cast(right, tl.float32)
    return type(_builder).create_dot(_builder, left, right, *more)


def _multiply(left: Any, right: Any) -> Any:
    if left.dtype.scalar != tl.bfloat16:
        return type(_builder).create_fmul(_builder, left, right)
    return _cast(_multiply(_cast(left, tl.float32), _cast(right, tl.float32)), tl.bfloat16)


def _splat(block_type: Any, scalar: Any) -> Any:
    """The interpreter gives a comparison of scalars their type, and would broadcast it as that."""
    if scalar.data.dtype == np.bool_:
        scalar = interpreter.TensorHandle(scalar.data, tl.int1)
    return type(_builder).create_splat(_builder, block_type, scalar)


def _patch_tensor(tensor: Any, scope: Any) -> None:
    """Triton 3.6 takes a loop's bound by ``int`` of an array of one value, which NumPy 2.4
    refuses."""
    _patch_lang_tensor(tensor, scope)
    scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))


def interpret(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
    kernel.signature.bind(**arguments)  # the interpreter would drop a keyword that a GPU refuses
    # A GPU is silent about overflow and NaN, and the kernels test for both themselves.
    with _lock, np.errstate(all="ignore"), warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "All-NaN")
        stack.enter_context(patch.multiple(JITFunction, __call__=_call_helper))
        stack.enter_context(patch.multiple(interpreter, _patch_lang_tensor=_patch_tensor))
        # tl.sum and its like call tl.core directly.
        stack.callback(interpreter._patch_lang(tl.sum.fn).restore)
        changes = {
            # These checks are discarded outside debug mode, yet take half of the time.
            "options": dataclasses.replace(_builder.options, sanitize_overflow=False),
            "cast_impl": _cast,
            "create_dot": _dot,
            "create_fmul": _multiply,
            "create_splat": _splat,
            "get_bf16": lambda value: _cast(_builder.get_fp32(value), tl.bfloat16),
        }
        stack.enter_context(patch.multiple(_builder, create=True, **changes))
        _interpreted(kernel.fn)[(programs,)](**arguments)


def run(launch: KernelLaunch) -> None:
    interpret(launch.kernel, launch.programs, launch.arguments)
