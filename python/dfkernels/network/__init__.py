"""The network that users hold: an ``nn.Module``, and its file."""

from .module import Layer, Network

__all__ = ["Layer", "Network"]
