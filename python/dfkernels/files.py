"""Writes a file whole or not at all."""

import os
import secrets
from contextlib import ExitStack, suppress
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Writes a file, such that a crash or a full disk leaves the earlier one as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        with suppress(OSError), ExitStack() as stack:  # so that the rename outlasts a power cut
            stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
            os.fsync(folder)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path) -> None:
    """Removes the temporary files of a writer that was killed. No other may be writing in the
    folder."""
    for draft in folder.glob(".*.partial"):
        draft.unlink()
