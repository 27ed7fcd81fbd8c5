"""Runs a kernel in Triton's interpreter without ``TRITON_INTERPRET``.

That variable acts on the whole process, and only if it is set before Triton is first imported,
which PyTorch may already have done. Switching for one launch at a time leaves a user's own kernels,
and the compiler, alone.
"""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction

_lock = threading.Lock()  # the interpreter patches triton.language while it runs


@functools.cache
def _interpreted(function: Callable[..., Any]) -> Any:
    return interpreter.InterpretedFunction(function)


def _call_helper(helper: Any, *args: Any, **kwargs: Any) -> Any:
    return _interpreted(helper.fn).rewrite()(*args, **kwargs)


def interpret(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
    # A GPU is silent about overflow and NaN, and the kernels test for both themselves.
    with _lock, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        refuse = JITFunction.__call__
        JITFunction.__call__ = _call_helper
        patches = interpreter._patch_lang(tl.sum.fn)  # tl.sum and its like call tl.core directly
        builder = interpreter.interpreter_builder
        options = builder.options
        # These checks are discarded outside debug mode, yet take half of the time.
        builder.options = dataclasses.replace(options, sanitize_overflow=False)
        try:
            _interpreted(kernel.fn)[(programs,)](**arguments)
        finally:
            builder.options = options
            patches.restore()
            JITFunction.__call__ = refuse
