"""Distance-Forward learning (Wu et al., arXiv:2408.14925) on fused Triton and C++ kernels."""

from . import callbacks, hardware, plots
from .engines.protocol import StepResult
from .network import Network, load
from .trainer import Trainer
from .training import Evaluation, Run, evaluate, resume, train

__version__ = "0.1.0"

__all__ = [
    "Evaluation",
    "Network",
    "Run",
    "StepResult",
    "Trainer",
    "callbacks",
    "evaluate",
    "hardware",
    "load",
    "plots",
    "resume",
    "train",
]
