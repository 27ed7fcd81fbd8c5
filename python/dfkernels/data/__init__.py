"""From users' files and objects to batches. It knows no network."""

from .opening import open_data

__all__ = ["open_data"]
