"""Takes one training step at a time, for users who write their own loop."""

from .step import Trainer

__all__ = ["Trainer"]
