"""Reads IDX files, the format of MNIST, plain or gzipped."""

import gzip
import re
import struct
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from ..limits import check_claim
from ..splits.base import ArraySplit, arrays_of
from .directories import loose_files, unzipped

_TYPES: Final = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IMAGES: Final = re.compile(r"(?P<split>.*)images(?P<dot>[-._])idx[34](?P<rest>.*?)(\.gz)?$", re.I)


def read_idx(path: Path) -> NDArray[Any]:
    with unzipped(path) as file:
        zero, code, ndim = struct.unpack(">HBB", file.read(4))
        if zero or code not in _TYPES or not 1 <= ndim <= 4:
            raise ValueError(f"{path} is not an IDX file: it does not start with an IDX header")
        shape, dtype = struct.unpack(f">{ndim}I", file.read(4 * ndim)), np.dtype(_TYPES[code])
        size = check_claim(path, shape, dtype.itemsize)
        if not isinstance(file, gzip.GzipFile) and 0 < size == path.stat().st_size - file.tell():
            return np.memmap(path, dtype, "r", file.tell(), shape)  # it may be larger than memory
        data = bytearray()  # read a piece at a time, so that a false claim allocates nothing
        while len(data) <= size and (piece := file.read(1 << 20)):
            data += piece
    if len(data) != size:
        found = f"only {len(data):,}" if len(data) < size else "more"
        raise ValueError(f"{path} claims shape {shape}, {size:,} bytes, but holds {found}")
    return np.frombuffer(data, dtype).reshape(shape)


def is_images_file(path: Path) -> bool:
    return bool(_IMAGES.fullmatch(path.name)) and not path.name.startswith(".") and path.is_file()


def _plain(name: str) -> str:
    """Reduces a file's name to what survives unpacking, since programs change it a little."""
    return re.sub(r"[-._]|gz$", "", name.lower())


def labels_of(images: Path) -> Path | None:
    """Finds the labels file that is named like an images file."""
    name = _plain(_labels_name(images))
    return next((path for path in loose_files(images.parent) if _plain(path.name) == name), None)


def _labels_name(images: Path) -> str:
    return _IMAGES.sub(r"\g<split>labels\g<dot>idx1\g<rest>", images.name)


def read_split(images: Path) -> ArraySplit:
    labels, name = labels_of(images), _labels_name(images)
    if labels is None:
        raise FileNotFoundError(f"{images} has no labels: expected {name} or {name}.gz beside it")
    return arrays_of(f"{images} and {labels.name}", read_idx(images), read_idx(labels))


def find_splits(folder: Path) -> tuple[Path | None, Path | None]:
    """Finds a folder's training and test images files."""
    files = [path for path in sorted(folder.iterdir()) if is_images_file(path)]

    def named(*words: str) -> Path | None:
        found = [path for path in files if any(word in path.name.lower() for word in words)]
        if len({_plain(path.name) for path in found}) > 1:
            names = ", ".join(path.name for path in found)
            raise ValueError(f"{folder} holds several data sets ({names}): give one file's path")
        return next((path for path in found if labels_of(path)), found[0] if found else None)

    return named("train"), named("t10k", "test")
