"""The name under which networks pickled by the first release look for their layers' shapes."""

from .method.architecture import LayerShape

__all__ = ["LayerShape"]
