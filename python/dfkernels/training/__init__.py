"""Runs a whole training: its settings, its epochs, its folder, its ranks and its evaluation."""

from .comparison import compare
from .evaluation import Evaluation, evaluate
from .run import Run, resume, train

__all__ = ["Evaluation", "Run", "compare", "evaluate", "resume", "train"]
