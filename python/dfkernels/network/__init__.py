"""Defines the ``nn.Module`` classes that users hold, and saves, loads and exports them."""

from .classifier import Classifier
from .loading import load
from .local import LocalNetwork
from .module import Layer, Network, model_of

__all__ = ["Classifier", "Layer", "LocalNetwork", "Network", "load", "model_of"]
