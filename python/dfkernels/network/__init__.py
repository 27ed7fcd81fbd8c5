"""Defines the ``nn.Module`` that users hold, and saves, loads and exports it."""

from .loading import load
from .module import Layer, Network, add_head, as_saved, model_of, trained_scale

__all__ = ["Layer", "Network", "add_head", "as_saved", "load", "model_of", "trained_scale"]
