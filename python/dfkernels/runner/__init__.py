"""Runs a whole training: its settings, its epochs, its folder, its ranks and its evaluation."""

from ..tasks.evaluation import Evaluation, evaluate
from .comparison import compare
from .run import Run, resume, train

__all__ = ["Evaluation", "Run", "compare", "evaluate", "resume", "train"]
