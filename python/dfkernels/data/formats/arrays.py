"""Reads named arrays from ``.npz``, ``.npy`` and HDF5 files, never through pickle."""

import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any, Final

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...checks import naming
from ...extras import require
from .. import flat_rows
from ..limits import check_claim
from ..splits.base import ArraySplit, Shape, Size, Splits, shape_of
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


def as_split(
    images: Any, labels: Any, shape: Shape | None, size: Size | None, reading: Reading
) -> ArraySplit:
    """Makes a split of arrays. The images may be flat rows, and the labels one-hot."""
    images = flat_rows.arrange(images, shape, size, reading)
    return ArraySplit(images, labels, shape_of(images))


def read_splits(path: Path, shape: Shape | None, size: Size | None, reading: Reading) -> Splits:
    with _naming_errors(path), _open(path) as members:
        names = _choose(path, members, 2, reading.split)
        main, *rest = (as_split(members[x](), members[y](), shape, size, reading) for x, y in names)
        unused = sorted(members.keys() - {name for pair in names for name in pair})
    if unused and path.suffix.lower() != ".npy" and reading.split is None:
        warnings.warn(f"{path}: the arrays {', '.join(unused[:8])} are not used", stacklevel=2)
    return main, next(iter(rest), None)


def read_images(path: Path, shape: Shape, reading: Reading) -> Any:
    """Returns the held-out images if there are any, and otherwise the main ones."""
    with _naming_errors(path):
        if path.suffix.lower() == ".npy":
            images = _read_file(path)
        else:
            with _open(path) as members:
                images = members[_choose(path, members, 1, None)[-1][0]]()
        return flat_rows.arrange(images, shape, shape[1:], reading)


def _pairs(words: tuple[str, ...]) -> list[list[str]]:
    forms = [f for w in words for f in ("{}_" + w, w + "_{}", w + "_set_{}")] if words else ["{}"]
    pairs = [[form.format(name) for name in pair] for form in forms for pair in _PAIRS]
    return pairs if words else [*pairs, ["arr_0", "arr_1"]]


def _find(members: Members, words: tuple[str, ...], count: int) -> list[list[str]]:
    """Returns a list of the first pair of names that exists, or an empty list."""
    return [pair[:count] for pair in _pairs(words) if {*pair[:count]} <= members.keys()][:1]


def _choose(path: Path, members: Members, count: int, only: str | None) -> list[list[str]]:
    """Returns the names of the main split's arrays, and then those of any held-out split."""
    if path.suffix.lower() == ".npy":  # it names one split's images, and the labels lie beside it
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


@contextmanager
def _naming_errors(path: Path) -> Iterator[None]:
    try:
        with naming(path):
            yield
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short, or is no {path.suffix} file ({error})") from None


def _open(path: Path) -> AbstractContextManager[Members]:
    if path.is_dir() or path.suffix.lower() == ".npy":
        return nullcontext(_npy_files(path if path.is_dir() else path.parent))
    return _npz(path) if path.suffix.lower() == ".npz" else _hdf5(path)


def _read(file: IO[bytes], name: str, size: int) -> NDArray[Any]:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects: save numbers or strings")
    if check_claim(name, shape, dtype.itemsize) > size:
        raise ValueError(f"{name} claims shape {shape}, but is too short for it")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_file(path: Path) -> NDArray[Any]:
    with path.open("rb") as file:
        return _read(file, path.name, path.stat().st_size)


def _npy_files(folder: Path) -> Members:
    files = (path for path in folder.glob("*.npy") if path.name[0] != ".")
    return {path.stem.lower(): partial(_read_file, path) for path in files}


@contextmanager
def _npz(path: Path) -> Iterator[Members]:
    def read(member: zipfile.ZipInfo) -> NDArray[Any]:
        with archive.open(member) as file:
            return _read(file, member.filename, member.file_size)

    with zipfile.ZipFile(path) as archive:
        yield {m.filename.removesuffix(".npy").lower(): partial(read, m) for m in archive.filelist}


@contextmanager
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
