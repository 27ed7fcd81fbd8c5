"""Reads CIFAR-10 and CIFAR-100 (Krizhevsky, 2009) in their Python form, packed or unpacked.

A batch is a pickled dictionary. Its ``data`` has 3,072 bytes an image: the red plane, the green,
then the blue, each line by line.
"""

import io
import pickle
import re
import tarfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..limits import check_claim
from ..splits.base import ArraySplit, Splits

_NUMPY = "_reconstruct", "_frombuffer", "ndarray", "dtype"


class _InertObject:
    """Stands in for NumPy's array and type: it keeps what it is given, and does nothing."""

    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _array(stand_in: Any) -> Any:
    """Builds the integer array that an ``_InertObject`` stands for."""
    if not isinstance(stand_in, _InertObject):
        return stand_in
    if stand_in.state is None:  # protocol 5
        content, kind, shape, order = stand_in.arguments
    else:
        _, shape, kind, fortran, content = stand_in.state
        order = "F" if fortran else "C"
    byte_order, code = (_text(each) for each in (kind.state[1], kind.arguments[0]))
    if not re.fullmatch("[iu][1248]", code):
        raise ValueError(f"it holds an array of {code}, where integers are expected")
    return np.frombuffer(content, byte_order + code).reshape(shape, order=order)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class _SafeUnpickler(pickle.Unpickler):
    """Imports nothing, so a pickle has nothing to call but the stand-ins."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("numpy") and name in _NUMPY:
            return _InertObject
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes in protocol 2
            return lambda text, _: text.encode("latin-1")
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}")


def _unpickle(content: bytes) -> dict[str, Any]:
    loaded = _SafeUnpickler(io.BytesIO(content), encoding="bytes").load()
    return {_text(key): item for key, item in loaded.items()}


def _contents(path: Path, names: list[str]) -> dict[str, bytes]:
    """Reads the named files of a folder or an archive. Nothing is unpacked to the disk."""
    if path.is_dir():
        return {name: (path / name).read_bytes() for name in names if (path / name).is_file()}
    found = {}
    with tarfile.open(path) as archive:
        for member in archive:
            name = PurePosixPath(member.name).name
            if name in names and member.isfile() and (file := archive.extractfile(member)):
                check_claim(name, [member.size], 1)
                found[name] = file.read()
    return found


def read_splits(path: Path, hundred: bool) -> Splits:
    training = ["train"] if hundred else [f"data_batch_{number}" for number in range(1, 6)]
    test, meta = ("test", "meta") if hundred else ("test_batch", "batches.meta")
    prefix = "fine_" if hundred else ""
    try:
        contents = _contents(path, [*training, test, meta])
        names = _unpickle(contents[meta])[prefix + "label_names"]
        splits = []
        for files in (training, [test]):
            batches = [_unpickle(contents.pop(name)) for name in files]
            labels = [label for batch in batches for label in _array(batch[prefix + "labels"])]
            x = np.concatenate([_array(batch["data"]) for batch in batches])
            x = x if x.shape[1:] == (32, 32, 3) else x.reshape(-1, 3, 32, 32)
            splits.append(ArraySplit(x, labels, (3, 32, 32)))
            splits[-1].name_numbers([_text(name) for name in names])
    except KeyError as error:
        raise ValueError(f"{path} is not a whole copy of CIFAR: it lacks {error}") from None
    except (
        *(pickle.UnpicklingError, tarfile.TarError, zlib.error, EOFError),
        *(AttributeError, IndexError, MemoryError, TypeError, ValueError),
    ) as error:
        raise ValueError(f"{path} is damaged, or is not CIFAR: {error}") from None
    return splits
