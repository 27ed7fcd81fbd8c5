"""Holds the two kinds of task: a classifier's, and that of a network with a user's heads."""

from typing import Any

from ..engines.task import Task
from .classifying import Classifying
from .heads import OwnHeads


def kind_of(net: Any) -> type[Task]:
    """With no network yet, a run makes a classifier."""
    return Classifying if getattr(net, "heads", None) is None else OwnHeads
