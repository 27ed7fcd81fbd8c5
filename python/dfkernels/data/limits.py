"""Limits the sizes that a file's header may claim. Readers check these before they allocate."""

import math
from collections.abc import Sequence
from typing import Final

LARGEST_BYTES: Final = 16 << 30  # of an array in a file, or of all that an archive unpacks to
LARGEST_IMAGE: Final = 64_000_000  # pixels in an image file


def check_claim(name: object, shape: Sequence[int], itemsize: int) -> int:
    """Returns the bytes of an array of this shape, and raises if they are over the limit."""
    size = math.prod(shape) * itemsize
    if size > LARGEST_BYTES:
        claim = f"{name} claims shape {tuple(shape)}, {size:,} bytes"
        raise ValueError(f"{claim}; the limit is {LARGEST_BYTES:,}")
    return size
