"""A folder of class folders. Only the list of files is held; images are decoded when used."""

import os
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Final

import torch
from torch import Tensor

from . import images
from .labels import normalise
from .splits import Batch, Batches, Indexed, Pass, Shape

TRAINING: Final = "train", "training"
HELD_OUT: Final = "val", "valid", "validation", "test", "testing"  # the first that exists
_LITTER: Final = "__macosx", "__pycache__", "@eadir", "thumbs.db", "ehthumbs.db", "desktop.ini"


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        kept = [e for e in entries if e.name[0] != "." and e.name.lower() not in _LITTER]
    return sorted(kept, key=lambda entry: normalise(entry.name))


def subfolders(folder: Path) -> list[Path]:
    return [Path(entry) for entry in _entries(folder) if entry.is_dir()]


def image_files(folder: str | Path) -> list[str]:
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
    if others:
        warnings.warn(
            f"skipping {len(others)} file(s) that are not of a known image type, as {others[0]}",
            stacklevel=2,
        )
    return found


def find_splits(folder: Path) -> tuple[Path, Path | None]:
    """The folders that hold the training classes and the held-out classes."""
    inside = {path.name.lower(): path for path in subfolders(folder)}
    if len(inside) == 1:  # an archive unpacked into a folder of its own name
        (only,) = inside.values()
        if only.name.lower() not in TRAINING and len(subfolders(only)) > 1:
            return find_splits(only)
    training = next((inside[name] for name in TRAINING if name in inside), None)
    if training is None or not subfolders(training):  # a class may be called "train"
        return folder, None
    for held_out in (inside[name] for name in HELD_OUT if name in inside):
        if subfolders(held_out):
            return training, held_out
        warnings.warn(f"not measuring on {held_out}: it has no class folders", stacklevel=2)
    return training, None


class Folder(Indexed):
    def __init__(
        self, folder: Path, input_shape: Shape | None, size: tuple[int, int] | None = None
    ) -> None:
        self.paths: list[str] = []
        counts = {}
        for inner in subfolders(folder):
            if normalise(inner.name) in counts:
                raise ValueError(f"{folder} has two folders that are both called {inner.name}")
            if files := image_files(inner):
                counts[normalise(inner.name)] = len(files)
                self.paths += files
        if not counts:
            raise ValueError(
                f"there are no images in class folders of {folder}: expected a folder for each "
                f"class, as in {folder / 'cat' / '1.png'}"
            )
        surveyed = images.survey(self.paths, size)
        self.input_shape = input_shape or surveyed
        self.names = list(counts)
        self.labels = torch.repeat_interleave(torch.tensor(list(counts.values())))
        self.rows = torch.arange(len(self.paths))

    def read(self, rows: Tensor) -> Tensor:
        return images.decode_all([self.paths[row] for row in rows.tolist()], self.input_shape)

    def batches(self, plan: Pass) -> Batches:
        """Threads decode the next batches while this one trains: Pillow and the kernels both
        release the interpreter's lock."""
        workers = min(max(torch.get_num_threads() // 2, 1), 8)

        def load(indices: Tensor) -> Batch:
            mine = plan.share(len(indices))
            pixels = self.read(self.rows[indices[mine]])
            if len(pixels) < len(indices):
                pixels, some = torch.zeros(len(indices), *self.input_shape), pixels
                pixels[mine] = some
            return pixels, self.labels[indices]

        pending: deque[Future[Batch]] = deque()
        order: Iterator[Tensor] = iter(plan.order(len(self.rows))[plan.skip :])
        with ThreadPoolExecutor(workers, "dfkernels-decode") as pool:
            for indices in order:
                pending.append(pool.submit(load, indices))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
