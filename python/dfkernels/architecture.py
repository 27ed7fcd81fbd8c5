"""Networks pickled by the first release look for ``LayerShape`` in this module."""

from .method.architecture import LayerShape

__all__ = ["LayerShape"]
