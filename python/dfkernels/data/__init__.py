"""Turns users' files and objects into batches. It does not depend on any network."""

from .opening import open_data

__all__ = ["open_data"]
