"""The network that users hold: an ``nn.Module``, and its file."""

from .loading import load
from .module import Layer, Network, add_head, as_saved, model_of, trained_scale

__all__ = ["Layer", "Network", "add_head", "as_saved", "load", "model_of", "trained_scale"]
