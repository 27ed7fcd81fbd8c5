"""Distance-Forward learning (Wu et al., arXiv:2408.14925) on fused Triton and C++ kernels."""

from .engines import StepResult
from .network import Network
from .storage import load
from .trainer import Trainer
from .training import Run, train

__version__ = "0.1.0"

__all__ = ["Network", "Run", "StepResult", "Trainer", "load", "train"]
