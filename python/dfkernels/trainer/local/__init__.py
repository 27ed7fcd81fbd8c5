"""Trains a ``LocalNetwork``: a user's own modules, under autograd."""

from .engine import LocalEngine, check_keywords
from .objectives import count_rows, take_rows, to_device

__all__ = ["LocalEngine", "check_keywords", "count_rows", "take_rows", "to_device"]
