"""Distance-Forward learning (Wu et al., arXiv:2408.14925) on fused Triton and C++ kernels."""

from .engines import StepResult
from .network import Network
from .trainer import Trainer

__version__ = "0.1.0"

__all__ = ["Network", "StepResult", "Trainer"]
