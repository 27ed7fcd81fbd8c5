"""Builds a network from a file."""

import os
from pathlib import Path

import torch

from . import storage
from .module import Network


def load(path: str | os.PathLike[str]) -> Network:
    """Opens a saved network, or the one in a checkpoint or in a run's folder, on the CPU."""
    path = Path(path).expanduser()
    if path.is_dir():
        unfinished = (path / storage.CHECKPOINT).exists() and not (path / storage.MODEL).exists()
        path /= storage.CHECKPOINT if unfinished else storage.MODEL
    saved = storage.read(path)
    with storage.naming_errors(path):
        with torch.device("meta"):  # allocates nothing, whatever sizes the file claims
            net = Network(**saved.arguments)
        net.load_state_dict(saved.weights, assign=True)
    net.unit_range, net.binary = saved.unit_range, saved.binary
    return net
