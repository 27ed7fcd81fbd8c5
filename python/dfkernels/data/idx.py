"""Reads IDX files, the format of MNIST, plain or gzipped."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO, Final

import numpy as np
from numpy.typing import NDArray

from .splits import Arrays

# A header may claim no more than this. It is read a piece at a time, so a false claim below the
# limit allocates nothing either.
LARGEST_BYTES: Final = 16 << 30
_TYPES: Final = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IMAGES: Final = re.compile(r"(?P<split>.*)images(?P<dot>[-._])idx[34](?P<rest>.*?)(\.gz)?", re.I)


def read_idx(path: Path) -> NDArray[Any]:
    with path.open("rb") as raw:
        zipped = raw.peek(2)[:2] == b"\x1f\x8b"  # browsers unpack files and keep the suffix
        try:
            return _read(gzip.open(raw) if zipped else raw, path)  # type: ignore[arg-type]
        except (EOFError, zlib.error, gzip.BadGzipFile, struct.error) as error:
            raise ValueError(f"{path} is cut short or damaged ({error})") from None


def _read(file: BinaryIO, path: Path) -> NDArray[Any]:
    zero, code, ndim = struct.unpack(">HBB", file.read(4))
    if zero or code not in _TYPES or not 1 <= ndim <= 4:
        raise ValueError(f"{path} is not an IDX file: it does not start with an IDX header")
    shape = struct.unpack(f">{ndim}I", file.read(4 * ndim))
    dtype = np.dtype(_TYPES[code])
    size = math.prod(shape) * dtype.itemsize
    if size > LARGEST_BYTES:
        raise ValueError(
            f"{path} claims shape {shape}, {size:,} bytes; the limit is {LARGEST_BYTES:,}"
        )
    data = bytearray()
    while len(data) <= size and (piece := file.read(1 << 20)):
        data += piece
    if len(data) != size:
        found = f"only {len(data):,}" if len(data) < size else "more"
        raise ValueError(f"{path} claims shape {shape}, {size:,} bytes, but holds {found}")
    return np.frombuffer(data, dtype).reshape(shape)


def is_images_file(path: Path) -> bool:
    return bool(_IMAGES.fullmatch(path.name)) and not path.name.startswith(".") and path.is_file()


def read_split(images: Path) -> Arrays:
    """Reads an images file, and the labels file that is named like it."""
    match = _IMAGES.fullmatch(images.name)
    assert match is not None
    name = f"{match['split']}labels{match['dot']}idx1{match['rest']}"
    for labels in sorted(images.parent.iterdir()):
        if labels.name.lower() in (name.lower(), name.lower() + ".gz") and labels.is_file():
            pair = read_idx(images), read_idx(labels)
            try:
                return Arrays(*pair)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{images} and {labels.name}: {error}") from None
    raise FileNotFoundError(f"{images} has no labels: expected {name} or {name}.gz beside it")


def find_splits(folder: Path) -> tuple[Path | None, Path | None]:
    """A folder's training and test images files."""
    files = [path for path in sorted(folder.iterdir()) if is_images_file(path)]

    def named(*words: str) -> Path | None:
        found = [path for path in files if any(word in path.name.lower() for word in words)]
        if len({path.name.removesuffix(".gz") for path in found}) > 1:
            names = ", ".join(path.name for path in found)
            raise ValueError(f"{folder} holds several data sets ({names}): give one file's path")
        return found[0] if found else None

    return named("train"), named("t10k", "test")
