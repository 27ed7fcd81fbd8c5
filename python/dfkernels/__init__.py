"""Distance-Forward learning (Wu et al., arXiv:2408.14925) on fused Triton and C++ kernels."""

from . import callbacks, hardware, old_pickles, ops, plots  # noqa: F401
from .engines.protocol import StepResult
from .learner import Learner
from .method.layers import Conv, Dense
from .network import LocalNetwork, Network, load
from .ops.acceleration import accelerate
from .runner import Evaluation, Run, compare, evaluate, resume, train
from .trainer import Trainer

__version__ = "0.1.0"

__all__ = [
    "Conv",
    "Dense",
    "Evaluation",
    "Learner",
    "LocalNetwork",
    "Network",
    "Run",
    "StepResult",
    "Trainer",
    "accelerate",
    "callbacks",
    "compare",
    "evaluate",
    "hardware",
    "load",
    "ops",
    "plots",
    "resume",
    "train",
]
