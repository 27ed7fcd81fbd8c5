"""Reads NumPy's ``.npz`` archives, never through pickle."""

import zipfile
import zlib
from pathlib import Path
from typing import Any, Final

from numpy.lib import format as npy
from numpy.typing import NDArray

from ..limits import check_claim
from ..splits.base import ArraySplit, Shape, arrays_of

_PAIRS: Final = ("x", "y"), ("images", "labels"), ("data", "labels"), ("data", "target")


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise ValueError(f"{member.filename} holds pickled objects: save numbers or strings")
        if check_claim(member.filename, shape, dtype.itemsize) > member.file_size:
            raise ValueError(f"{member.filename} claims shape {shape}, but is too short for it")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def read_arrays(path: Path, labelled: bool = True) -> list[list[NDArray[Any]]]:
    """Returns [images, labels] of the main split, then of the held-out one if there is one."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {m.filename.removesuffix(".npy").lower(): m for m in archive.infolist()}

            def split(*words: str) -> list[list[NDArray[Any]]]:
                forms = [f for w in words for f in ("{}_" + w, w + "_{}")] if words else ["{}"]
                pairs = [[form.format(name) for name in pair] for form in forms for pair in _PAIRS]
                for pair in [*pairs, *([] if words else [["arr_0", "arr_1"]])]:
                    if all(name in members for name in pair[: 1 + labelled]):
                        return [[_read(archive, members[n]) for n in pair[: 1 + labelled]]]
                return []

            if main := split() or split("train"):
                return main + split("val", "valid", "test")
            raise ValueError(
                "expected arrays called x and y, images and labels, or x_train and y_train, "
                f"found {', '.join(members) or 'none'}"
            )
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short, or is not an .npz file ({error})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_splits(path: Path, input_shape: Shape | None) -> tuple[ArraySplit, ArraySplit | None]:
    main, *rest = (arrays_of(path, x, y, input_shape) for x, y in read_arrays(path))
    return main, rest[0] if rest else None
