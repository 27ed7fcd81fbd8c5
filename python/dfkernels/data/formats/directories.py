"""Lists the folders and image files in a folder, without the litter that systems leave."""

import gzip
import os
import re
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

from .. import images
from ..labels import normalise

_LITTER: Final = "__macosx", "__pycache__", "@eadir", "thumbs.db", "ehthumbs.db", "desktop.ini"
NO_DATA: Final = re.compile(r"(readme|licen[cs]e|submission)[^/\\]*$", re.I)


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        kept = [e for e in entries if e.name[0] != "." and e.name.lower() not in _LITTER]
    return sorted(kept, key=lambda entry: normalise(entry.name))


def subfolders(folder: Path) -> list[Path]:
    return [Path(entry) for entry in _entries(folder) if entry.is_dir()]


def loose_files(folder: Path) -> list[Path]:
    return [Path(entry) for entry in _entries(folder) if not entry.is_dir()]


@contextmanager
def unzipped(path: Path) -> Iterator[Any]:
    with path.open("rb") as raw:
        try:  # browsers unpack files and keep the suffix
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        except (EOFError, zlib.error, gzip.BadGzipFile, struct.error) as error:
            raise ValueError(f"{path} is cut short or damaged ({error})") from None


def is_image(path: str | Path) -> bool:
    return os.fspath(path).lower().endswith(images.SUFFIXES)


def _walk(path: str, above: tuple[str, ...] = ()) -> Iterator[str]:
    if (real := os.path.realpath(path)) in above:  # a link that leads back up
        return
    for entry in _entries(path):
        if entry.is_dir():
            yield from _walk(entry.path, (*above, real))
        else:
            yield entry.path


def image_files(folder: Path) -> list[str]:
    """Lists a folder's image files, at any depth and in a fixed order."""
    return [*filter(is_image, _walk(os.fspath(folder)))]


def unread(folder: Path, used: Callable[[str], bool]) -> str:
    """Names the files in a folder that were not used, with the rarest kinds first."""
    files = [f for f in _walk(os.fspath(folder)) if not used(f) and not NO_DATA.search(f)]
    kinds = Counter(Path(file).suffix for file in files)
    files.sort(key=lambda file: kinds[Path(file).suffix])
    some = ", ".join(os.path.relpath(f, folder) for f in files[:12]) + ", ..." * (len(files) > 12)
    return f"skipping {len(files)} file(s) in {folder}: {some}" * bool(files)
