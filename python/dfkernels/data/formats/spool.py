"""Keeps what a reader has parsed in a temporary file, as it may be larger than memory."""

import tempfile
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Spool:
    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115 (`finish` closes it)
        weakref.finalize(self, self.file.close)  # if a reader fails
        self.size = 0

    def add(self, content: bytes) -> None:
        self.size += self.file.write(content)

    def finish(self, dtype: DTypeLike) -> NDArray[Any]:
        """Maps all that was added as an array. The system deletes the file when the array
        is freed."""
        with self.file:
            self.file.flush()
            return np.memmap(self.file, dtype, "r") if self.size else np.empty(0, dtype)
