"""Runs a whole training: its settings, its epochs, its folder, its ranks and its evaluation."""

from .evaluation import Evaluation, evaluate
from .run import Run, resume, train

__all__ = ["Evaluation", "Run", "evaluate", "resume", "train"]
