"""Reads named arrays from ``.npz``, ``.npy`` and HDF5 files, never through pickle."""

import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...checks import naming
from ...extras import require
from .. import flat_rows
from ..limits import check_claim
from ..splits.base import ArraySplit, Splits, shape_of
from ..table_options import Reading
from .split_names import split_kind

Members = Mapping[str, Callable[[], NDArray[Any]]]  # by their names in lower case

SUFFIXES: Final = ".npz", ".npy", ".h5", ".hdf5"
_PAIRS: Final = (
    *(("x", "y"), ("images", "labels"), ("data", "labels"), ("data", "target")),
    *(("image", "label"), ("data", "label"), ("x", "labels")),
)
_HELD_OUT: Final = "val", "valid", "validation", "dev", "test"


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def holds_npy_files(folder: Path) -> bool:
    """Tells whether a folder has ``.npy`` files of training images and their labels."""
    members = _npy_files(folder)
    return bool(_find(members, (), 2) or _find(members, ("train",), 2))


def as_split(images: Any, labels: Any, reading: Reading) -> ArraySplit:
    """Makes a split of arrays. The images may be flat rows, and the labels one-hot."""
    images = flat_rows.arrange(images, reading)
    return ArraySplit(images, labels, shape_of(images))


def read_splits(path: Path, reading: Reading) -> Splits:
    with _open(path) as members:
        names = _choose(path, members, 2, reading.split)
        splits = [as_split(members[x](), members[y](), reading) for x, y in names]
        unused = sorted(members.keys() - {name for pair in names for name in pair})
    if unused and not _is_npy(path) and reading.split is None:
        warnings.warn(f"{path}: the arrays {', '.join(unused[:8])} are not used", stacklevel=2)
    return splits


def read_images(path: Path, reading: Reading) -> Any:
    """Returns the held-out images if there are any, and otherwise the main ones."""
    with _open(path) as members:
        name = path.stem.lower() if _is_npy(path) else _choose(path, members, 1, None)[-1][0]
        return flat_rows.arrange(members[name](), reading)


def _pairs(words: tuple[str, ...]) -> list[list[str]]:
    forms = [f for w in words for f in ("{}_" + w, w + "_{}", w + "_set_{}")] if words else ["{}"]
    pairs = [[form.format(name) for name in pair] for form in forms for pair in _PAIRS]
    return pairs if words else [*pairs, ["arr_0", "arr_1"]]


def _find(members: Members, words: tuple[str, ...], count: int) -> list[list[str]]:
    """Returns a list of the first pair of names that exists, or an empty list."""
    return [pair[:count] for pair in _pairs(words) if {*pair[:count]} <= members.keys()][:1]


def _choose(path: Path, members: Members, count: int, only: str | None) -> list[list[str]]:
    """Returns the names of the main split's arrays, and then those of any held-out split."""
    if _is_npy(path):  # it names one split's images, and the labels lie beside it
        pairs = _pairs(()) + _pairs(("train", *_HELD_OUT))
        if found := [pair for pair in pairs if pair[0] == path.stem.lower() and pair[1] in members]:
            return found[:1]
        raise ValueError(
            "found no labels beside it: name the files x.npy and y.npy, or images.npy and "
            "labels.npy, or load both with NumPy and give the pair"
        )
    words = tuple(word for word in _HELD_OUT if not only or split_kind(word) == split_kind(only))
    held_out = _find(members, words, count)
    if main := _find(members, (), count) or _find(members, ("train",), count):
        return main + held_out
    if held_out and not only:
        return held_out
    raise ValueError(
        "expected arrays called x and y, images and labels, or x_train and y_train, "
        f"found {', '.join(members) or 'none'}"
    )


def _is_npy(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


@contextmanager
def _open(path: Path) -> Iterator[Members]:
    try:
        with naming(path):
            if path.is_dir() or _is_npy(path):
                yield _npy_files(path) if path.is_dir() else _npy_files(path.parent, path)
            else:
                yield from (_npz if path.suffix.lower() == ".npz" else _hdf5)(path)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short, or is no {path.suffix} file ({error})") from None


def _read(member: Path | zipfile.Path, size: int) -> NDArray[Any]:
    with member.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise ValueError(f"{member.name} holds pickled objects: save numbers or strings")
        if check_claim(member.name, shape, dtype.itemsize) > size:
            raise ValueError(f"{member.name} claims shape {shape}, but is too short for it")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _npy_files(folder: Path, *more: Path) -> Members:
    files = [path for path in folder.glob("*.npy") if path.name[0] != "." and path.exists()]
    return {x.stem.lower(): partial(_read, x, x.stat().st_size) for x in (*files, *more)}


def _npz(path: Path) -> Iterator[Members]:
    with zipfile.ZipFile(path) as archive:
        found = ((zipfile.Path(archive, m.filename), m.file_size) for m in archive.filelist)
        yield {x.at.removesuffix(".npy").lower(): partial(_read, x, size) for x, size in found}


def _hdf5(path: Path) -> Iterator[Members]:
    """Names the data set ``train/images`` as ``train_images``."""
    h5py, members = require("h5py", "hdf5"), {}

    def read(dataset: Any) -> NDArray[Any]:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} is stored in other files, which are not followed")
        check_claim(dataset.name, dataset.shape, dataset.dtype.itemsize)
        return np.asarray(dataset[()])

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            members[name.lower().replace("/", "_")] = partial(read, item)

    try:
        with h5py.File(path, "r") as file:
            file.visititems(visit)
            yield members
    except OSError as error:
        raise ValueError(f"it cannot be read as an HDF5 file ({error})") from None
