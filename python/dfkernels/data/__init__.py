"""Turns users' files and objects into batches. It does not depend on any network."""

from .opening import open_data, open_split

__all__ = ["open_data", "open_split"]
