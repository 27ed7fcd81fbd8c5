"""Defines the ``nn.Module`` classes that users hold, and saves, loads and exports them."""

from .classifier import Classifier, as_saved, measure_scores, trained_scale
from .loading import load
from .local import LocalNetwork, least_batch
from .module import Layer, Network, add_head, model_of
from .restoring import restore

__all__ = [
    "Classifier",
    "Layer",
    "LocalNetwork",
    "Network",
    "add_head",
    "as_saved",
    "least_batch",
    "load",
    "measure_scores",
    "model_of",
    "restore",
    "trained_scale",
]
