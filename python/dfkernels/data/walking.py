"""Lists the folders and image files in a folder, without the litter that systems leave."""

import os
import warnings
from pathlib import Path
from typing import Final

from . import images
from .labels import normalise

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


def image_files(folder: str | Path, warn: bool = True) -> list[str]:
    """Those at any depth, in a fixed order. Warns of files that are neither images nor litter."""
    found: list[str] = []
    others: list[str] = []

    def walk(path: str, above: tuple[str, ...]) -> None:
        if (real := os.path.realpath(path)) in above:  # a link that leads back up
            return
        for entry in _entries(path):
            if entry.is_dir():
                walk(entry.path, (*above, real))
            else:
                (found if entry.name.lower().endswith(images.SUFFIXES) else others).append(
                    entry.path
                )

    walk(os.fspath(folder), ())
    if others and warn:
        warnings.warn(
            f"skipping {len(others)} file(s) that are not of a known image type, as {others[0]}",
            stacklevel=2,
        )
    return found
