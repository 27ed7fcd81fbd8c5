"""Reads the cropped digits of SVHN (Netzer et al., 2011).

A MATLAB file holds ``X`` (height, width, colour, image) and ``y``, where digit 0 has label 10.
"""

from pathlib import Path

import numpy as np

from ...extras import require
from ..limits import check_claim
from ..splits.base import ArraySplit, arrays_of


def read_split(path: Path) -> ArraySplit:
    matlab = require("scipy.io", "svhn")
    try:
        for name, shape, _ in matlab.whosmat(path):
            check_claim(name, shape, 1)
        content = matlab.loadmat(path, variable_names=["X", "y"])
        images = np.ascontiguousarray(content["X"].transpose(3, 2, 0, 1))
        labels = content["y"].ravel()
    except Exception as error:  # the reader may raise anything on a damaged file
        raise ValueError(f"{path} is damaged, or is not SVHN: {error}") from None
    if not np.isin(labels, range(11)).all():
        raise ValueError(f"{path} has labels outside 1 to 10")
    return arrays_of(path, images, labels.astype(np.int64) % 10)
