"""Learns from one sample at a time, in Python or, once exported, in C on a device."""

from .stream import Learner

__all__ = ["Learner"]
