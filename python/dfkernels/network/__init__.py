"""Defines the ``nn.Module`` classes that users hold, and saves, loads and exports them."""

from .classifier import Classifier, as_saved, measure_scores, trained_scale
from .loading import load
from .local import LocalNetwork
from .module import Layer, Network, add_head, model_of

__all__ = [
    "Classifier",
    "Layer",
    "LocalNetwork",
    "Network",
    "add_head",
    "as_saved",
    "load",
    "measure_scores",
    "model_of",
    "trained_scale",
]
