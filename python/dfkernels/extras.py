"""Imports the libraries that only some features need."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f"install dfkernels with its '{extra}' extra"
        raise ImportError(f"{module} cannot be imported ({error}): {advice}") from error
