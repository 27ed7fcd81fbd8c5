"""One step at a time, on a checked batch, for users who write their own loop."""

from .step import Trainer

__all__ = ["Trainer"]
