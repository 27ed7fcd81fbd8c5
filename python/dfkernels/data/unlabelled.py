"""Reads images to predict on, and gives each a name that says where it came from."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Final

from torch import Tensor

from ..checks import as_images
from . import images
from .formats import directories, idx, npz, parquet, pixel_csv, tables
from .splits.base import Shape
from .table_options import TableOptions

FILES_AT_ONCE: Final = 256


def read_unlabelled(
    path: Path, shape: Shape, reading: TableOptions
) -> Iterator[tuple[list[str], Tensor]]:
    """Yields names and batches from an image, a folder, or a file of arrays, whose rows count from
    1."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    if (array := _array(path, shape, reading)) is not None:
        try:
            batch = as_images(array, shape)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None
        yield [f"{path}:{number + 1}" for number in range(len(batch))], batch
        return
    files: Sequence[images.Source] = (
        directories.image_files([path])[0] if path.is_dir() else [str(path)]
    )
    if path.is_file() and path.suffix.lower() == ".parquet":
        files = parquet.read_images(path)
    if not files:
        raise ValueError(f"there are no images in {path}")
    for start in range(0, len(files), FILES_AT_ONCE):
        some = files[start : start + FILES_AT_ONCE]
        yield list(map(str, some)), images.decode_all(some, shape)


def _array(path: Path, shape: Shape, reading: TableOptions) -> Any:
    if path.is_file() and path.suffix.lower() == ".npz":
        return npz.read_arrays(path, labelled=False)[-1][0]
    if path.is_file() and tables.is_table(path):
        return pixel_csv.read_csv(path, shape[1:], reading).images
    return idx.read_idx(path) if idx.is_images_file(path) else None
