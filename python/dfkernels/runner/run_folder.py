"""Reads and writes a run's folder: its settings, metrics, checkpoint, model and plots."""

import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Final

from .. import plots
from ..confusion import counts_in
from ..files import remove_drafts, write_atomically
from ..network import Classifier, storage
from ..tasks.evaluation import Evaluation

SETTINGS: Final = "settings.json"
# This is the first state of a run with an `init` or a `model`, which may have changed since.
START: Final = "start.safetensors"


def read_settings(folder: Path) -> dict[str, Any]:
    path = folder / SETTINGS
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} is not a run's folder: it has no {SETTINGS}. If a run was stopped before it "
            "wrote one, train again"
        )
    saved = storage.check_version(path, path.read_text(encoding="utf-8-sig", errors="replace"))
    if saved["version"] < 5:  # this settles what those releases guessed
        saved["settings"] |= {"allow": "all", "spellings": "join", "features": False}
        saved["settings"]["signal"] = bool(saved["settings"].get("signal"))
    return saved


def check_unused(folder: Path) -> None:
    """A run that was killed before it wrote its settings has left no more than its start."""
    if folder.exists() and not (
        folder.is_dir()
        and all(p.name[0] == "." or p.name.endswith(START) for p in folder.iterdir())
    ):
        advice = "resume it, or choose" if (folder / SETTINGS).exists() else "choose"
        raise FileExistsError(f"{folder} exists and is not an empty folder: {advice} another")


def new_folder(parent: Path, stem: str) -> Path:
    """Makes ``stem-1``, or the first after it that does not exist."""
    parent.mkdir(parents=True, exist_ok=True)
    for folder in (parent / f"{stem}-{number}" for number in count(1)):
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


@contextmanager
def holding(
    folder: Path, new_settings: Mapping[str, Any] | None, start: storage.SavedNetwork | None = None
) -> Iterator[None]:
    """Keeps other processes out, and starts the folder if there are ``new_settings``. The system
    frees the lock when its process dies, so none is ever stale."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError) as error:  # Windows and some network drives have no locks
            if isinstance(error, BlockingIOError):
                raise FileExistsError(f"another process is training in {folder}") from None
        if new_settings is None:
            remove_drafts(folder)
        else:
            check_unused(folder)
            if (folder / START).exists():  # it may be a user's own, so it is kept
                (folder / START).rename(folder / f"{time.time_ns()}-{START}")
            if start is not None:
                storage.write(folder / START, start)
            text = json.dumps({"version": storage.FORMAT_VERSION, **new_settings}, indent=2)
            write_atomically(folder / SETTINGS, f"{text}\n".encode())
        yield


def write_metrics(folder: Path, history: Sequence[Mapping[str, Any]]) -> None:
    """Writes the whole history, so that a resumed run neither repeats nor loses a line."""
    lines = "".join(json.dumps(record) + "\n" for record in history)
    write_atomically(folder / "metrics.jsonl", lines.encode())


def write_results(
    folder: Path, net: Classifier, history: Sequence[Mapping[str, Any]], found: Evaluation | None
) -> None:
    net.save(folder / storage.MODEL)
    write_metrics(folder, history)
    if found is not None:
        text = json.dumps({"class_names": net.class_names, **vars(found)}, default=counts_in)
        write_atomically(folder / "evaluation.json", f"{text}\n".encode())
    with suppress(ImportError):  # the pictures come with the `plots` extra, and only redraw these
        plots.plot_history(history, folder / "history.png")
        if found is not None:
            plots.plot_confusion(found.confusion, net.class_names, folder / "confusion.png")
