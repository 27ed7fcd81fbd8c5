"""Writes a learner as a folder that a C program builds against."""

import json
import shutil
import string
import tempfile
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import numpy as np

from ..backends import BackendUnavailableError
from ..backends.cpu import library
from ..method.geometry import CHANNEL_MULTIPLE
from ..network import storage
from .program import Program
from .source import Passes, braces, settings_of

TEMPLATE: Final = Path(__file__).with_name("template")
# Each build has a library that reserves as much scratch, and its channel padding.
BUILDS: Final = {"usual": ("portable", CHANNEL_MULTIPLE), "small": ("small", 4)}
UNUSED: Final = "muon.cpp", "batch_norm.cpp", "processor.cpp", "wgrad_int16.cpp"
MOST_BYTES: Final = 1 << 28  # of the state. A compiler would not take much more as source


def write(folder: Path, program: Program, saved: storage.SavedNetwork) -> None:
    """The folder appears whole or not at all."""
    if reason := library.why_unavailable():
        raise BackendUnavailableError(f"a learner cannot be exported, because {reason}")
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise FileExistsError(
            f"{folder} exists and is not empty: remove it, or choose another name"
        )
    if (
        sum(each.nbytes for each in (*saved.weights.values(), *saved.training.values()))
        > MOST_BYTES
    ):
        raise ValueError(f"the learner's state is over {MOST_BYTES >> 20} MiB, too large to export")
    if not all(each.isfinite().all() for each in saved.weights.values()):
        raise ValueError("the network's weights are not finite")
    texts = _generate(program, saved)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as room:
        draft = shutil.copytree(TEMPLATE, Path(room, "draft"))
        shutil.copytree(
            library.sources(), draft / "kernels", ignore=shutil.ignore_patterns(*UNUSED)
        )
        for name, text in texts.items():
            (draft / name).write_text(text, encoding="utf-8")
        if (
            folder.exists()
        ):  # it may be someone's working directory, so it is filled and not replaced
            shutil.copytree(draft, folder, dirs_exist_ok=True)
        else:
            draft.rename(folder)


def _generate(program: Program, saved: storage.SavedNetwork) -> dict[str, str]:
    file = storage.to_bytes(saved)
    header = file[: 8 + int.from_bytes(file[:8], "little")]
    listed, data = json.loads(header[8:]), file[len(header) :]
    description = listed.pop("__metadata__")["dfkernels"]
    # Equal tensors share their first values, and zeros need none.
    arrays, starts = dict[bytes, str](), {}
    for name, each in listed.items():
        values = data[slice(*each["data_offsets"])]
        starts[name] = (
            arrays.setdefault(values, f"kStart{len(arrays)}") if any(values) else "nullptr"
        )
    table = {name: each["data_offsets"][0] for name, each in listed.items()}

    # The network's arguments and the list of tensors tell this learner's files from others.
    network, whole = (
        json.dumps(text).encode() for text in (json.dumps(saved.arguments), description)
    )
    at = header.index(network[1:-1])
    identity = (at, at + len(network) - 2), (header.index(whole) + len(whole), len(header.rstrip()))
    names = (_literal(str(name)) for name in saved.arguments["class_names"])
    state = [
        settings_of(program),
        f"constexpr Index kCountsInFile = {table[storage.TRAINING + 'counts']};",
        f"constexpr Index kIdentity[][2] = {braces(map(braces, identity))};",
        _array("char* const kNames", names),
        _array("unsigned char kHeader", map(str, header)),
        *(_array(f"std::uint32_t {name}", _words(values)) for values, name in arrays.items()),
    ]
    texts, sizes = {"state.inc": "\n".join(state) + "\n"}, {}
    for name, build in BUILDS.items():
        passes = Passes(program, *build)
        texts[f"passes_{name}.inc"] = passes.source(table, starts)
        sizes[name] = passes.size

    architecture = program.average.architecture
    facts: dict[str, Any] = dict(
        zip(("channels", "height", "width"), architecture.input_shape, strict=True)
    )
    facts |= {"classes": architecture.classes, "layers": architecture.text, "file": len(file)}
    facts |= {"shape": " by ".join(map(str, architecture.given_shape)), **sizes}
    for name in ("learner.h", "README.md"):
        texts[name] = string.Template((TEMPLATE / name).read_text("utf-8")).substitute(facts)
    return texts


def _literal(text: str) -> str:
    """Returns a C string. All but letters and digits is escaped, so a name cannot become code."""
    bytes_ = text.encode("utf-8", "replace")
    return '"{}"'.format(
        "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in bytes_)
    )


def _words(values: bytes) -> Iterable[str]:
    return map(hex, np.frombuffer(values + bytes(-len(values) % 4), "<u4").tolist())


def _array(declaration: str, items: Iterable[str]) -> str:
    listed = list(items)
    lines = (", ".join(listed[start : start + 8]) + "," for start in range(0, len(listed), 8))
    return f"const {declaration}[] = {{\n" + textwrap.indent("\n".join(lines), "    ") + "\n};"
