"""Lists the folders and image files in a folder, without the litter that systems leave."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final

from .. import images
from ..labels import normalise

_LITTER: Final = "__macosx", "__pycache__", "@eadir", "thumbs.db", "ehthumbs.db", "desktop.ini"


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        kept = [e for e in entries if e.name[0] != "." and e.name.lower() not in _LITTER]
    return sorted(kept, key=lambda entry: normalise(entry.name))


def subfolders(folder: Path) -> list[Path]:
    return [Path(entry) for entry in _entries(folder) if entry.is_dir()]


def loose_files(folder: Path) -> list[Path]:
    return [Path(entry) for entry in _entries(folder) if not entry.is_dir()]


def is_image(path: Path) -> bool:
    return path.name.lower().endswith(images.SUFFIXES)


def _walk(path: str, above: tuple[str, ...] = ()) -> Iterator[str]:
    if (real := os.path.realpath(path)) in above:  # a link that leads back up
        return
    for entry in _entries(path):
        if entry.is_dir():
            yield from _walk(entry.path, (*above, real))
        else:
            yield entry.path


def image_files(folders: Sequence[Path], warn: bool = True) -> list[list[str]]:
    """Lists the image files of each folder, at any depth and in a fixed order.

    One warning counts all the files that are neither images nor litter.
    """
    found: list[list[str]] = [[] for _ in folders]
    others: list[str] = []
    for folder, inside in zip(folders, found, strict=True):
        for file in _walk(os.fspath(folder)):
            (inside if file.lower().endswith(images.SUFFIXES) else others).append(file)
    if others and warn:
        warnings.warn(
            f"skipping {len(others)} file(s) that are not of a known image type, as {others[0]}",
            stacklevel=2,
        )
    return found
