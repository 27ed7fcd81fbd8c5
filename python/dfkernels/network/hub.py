"""Writes and finds a folder in the layout of the Hugging Face Hub."""

import json
import os
from pathlib import Path
from typing import Any

from ..extras import require
from ..files import write_atomically
from . import storage

_CARD = """---
library_name: dfkernels
tags:
- distance-forward
---

This network was trained by Distance-Forward learning (Wu et al., arXiv:2408.14925).
`dfkernels.{kind}.from_pretrained` opens it.
"""


def write(folder: Path, saved: storage.SavedNetwork) -> None:
    """The network's own file has everything. The configuration repeats it, for readers."""
    kind = "LocalNetwork" if saved.local else "Network"
    storage.write(folder / storage.MODEL, saved)
    text = json.dumps({"architectures": [kind], **saved.arguments}, indent=2)
    write_atomically(folder / "config.json", f"{text}\n".encode())
    if not (folder / "README.md").exists():
        write_atomically(folder / "README.md", _CARD.format(kind=kind).encode())


def find(name: str | os.PathLike[str], **options: Any) -> Path:
    """Returns the network's file in a folder, or downloads it from a repository of this name."""
    if (folder := Path(name).expanduser()).exists() or not isinstance(name, str):
        return folder / (options.get("subfolder") or "")
    return Path(require("huggingface_hub", "hub").hf_hub_download(name, storage.MODEL, **options))
