"""Writes a learner as a folder that a C program builds against."""

import json
import re
import shutil
import string
import tempfile
import textwrap
from collections.abc import Callable, Iterable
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
NOT_SMALL: Final = "winograd/*.cpp", "first_layer/*.cpp", "fusion/spectra.cpp", "*/lines.cpp"
# A learner's own name takes the place of "df" in these.
PUBLIC: Final = re.compile(
    r"\b(df(?=_(learner|start|learn|predict|classes|class_name|save|load|write\w*|read\w*)\b)"
    r"|DF(?=_(CHANNELS|HEIGHT|WIDTH|SAMPLE_VALUES|MOST_CLASSES|\w+_BYTES|LEARNER_H)\b))"
)
_OFFSETS: Final = b'"data_offsets":['
MOST_BYTES: Final = 1 << 28  # of the state. A compiler would not take much more as source


Saver = Callable[[bool], storage.SavedNetwork]  # gives the whole state, or the weights alone


def write(folder: Path, program: Program, save: Saver, name: str | None) -> None:
    """The folder appears whole or not at all."""
    reserved = "df", "dfkernels", "example", "kernels", "m", "all", "clean"
    if name is not None and (not re.fullmatch("[a-z][a-z0-9_]*", name) or name in reserved):
        raise ValueError(f"name must be a C identifier in lower case, and not one of {reserved}")
    saved = save(True)
    if reason := library.why_unavailable():
        raise BackendUnavailableError(f"a learner cannot be exported, because {reason}")
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists and is not empty: remove it, or choose another")
    if sum(x.nbytes for x in (*saved.weights.values(), *saved.training.values())) > MOST_BYTES:
        raise ValueError(f"the learner's state is over {MOST_BYTES >> 20} MiB, too large to export")
    if not all(each.isfinite().all() for each in saved.weights.values()):
        raise ValueError("the network's weights are not finite")
    texts, facts = _generate(program, saved, save(False))
    for file in TEMPLATE.iterdir():
        text = string.Template(file.read_text("utf-8")).substitute(facts, name=name or "learner")
        if name:
            text = PUBLIC.sub(lambda df: name if df[0].islower() else name.upper(), text)
            text = re.sub(r"\blearner\.h\b", f"{name}.h", text)
        own = f"{name}{file.suffix}" if name and file.stem == "learner" else file.name
        texts["kernels/" * (file.stem == "standalone") + own] = text
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as room:
        kernels = (draft := Path(room, "draft")) / "kernels"
        shutil.copytree(library.sources(), kernels, ignore=shutil.ignore_patterns(*UNUSED))
        for file in (each for pattern in NOT_SMALL for each in kernels.glob(pattern)):
            text = f'#include "span.h"\n#ifndef DF_SMALL\n{file.read_text("utf-8")}#endif\n'
            file.write_text(text, encoding="utf-8")
        for path, text in texts.items():
            (draft / path).write_text(text, encoding="utf-8")
        if folder.exists():  # it may be a working directory, so it is filled and not replaced
            shutil.copytree(draft, folder, dirs_exist_ok=True)
        else:
            draft.rename(folder)


def _generate(
    program: Program, saved: storage.SavedNetwork, weights: storage.SavedNetwork
) -> tuple[dict[str, str], dict[str, Any]]:
    """Returns the generated sources, and the facts that the templates ask for."""
    file, shorter = storage.to_bytes(saved), storage.to_bytes(weights)
    header, other = (each[: 8 + int.from_bytes(each[:8], "little")] for each in (file, shorter))
    listed, data = json.loads(header[8:]), file[len(header) :]
    del listed["__metadata__"], listed[storage.CHECKSUM]
    arrays, starts, listings = dict[tuple[str, bytes], str](), {}, {}
    for name, each in sorted(listed.items(), key=lambda pair: pair[1]["data_offsets"]):
        # Equal tensors share their first values, and zeros need none unless they stay in flash.
        key = each["dtype"], data[slice(*each["data_offsets"])]
        needed = any(key[1]) or name in program.frozen
        starts[name] = arrays.setdefault(key, f"kStart{len(arrays)}") if needed else "nullptr"
        first = header.index(f'"{name}":{{"dtype"'.encode())
        listings[name] = braces([first, header.index(_OFFSETS, first) + len(_OFFSETS)])

    # The network's arguments tell this learner's files from others.
    pairs = (json.dumps(json.dumps({k: v}))[2:-2].encode() for k, v in saved.arguments.items())
    identity = (braces([at := header.index(pair), at + len(pair)]) for pair in pairs)
    state = [
        settings_of(program),
        f"constexpr int kCountsEntry = {list(listings).index(storage.TRAINING + 'counts')};",
        f"constexpr Text kIdentity[] = {braces(identity)};",
        _array("char* const kNames", (_literal(str(k)) for k in saved.arguments["class_names"])),
        _array("unsigned char kHeader", map(str, header)),
        _array("unsigned char kWeightsHeader", map(str, other)),
        *(_values(name, *key) for key, name in arrays.items()),
    ]
    architecture, texts = program.average.architecture, {"state.inc": "\n".join(state) + "\n"}
    facts: dict[str, Any] = {"classes": architecture.classes, "layers": architecture.text}
    facts |= zip(("channels", "height", "width"), architecture.input_shape, strict=True)
    facts |= {"shape": " by ".join(map(str, architecture.given_shape))}
    for name, build in BUILDS.items():
        passes = Passes(program, *build)
        texts[f"passes_{name}.inc"] = passes.source(listings, starts)
        facts[name] = passes.size
    return texts, facts | {"file": len(file), "weights": len(shorter)}


def _literal(text: str) -> str:
    """Returns a C string. All but letters and digits is escaped, so a name cannot become code."""
    codes = text.encode("utf-8", "replace")
    return '"' + "".join(chr(b) if bytes([b]).isalnum() else f"\\{b:03o}" for b in codes) + '"'


def _values(name: str, dtype: str, values: bytes) -> str:
    if dtype != "F32":
        return _array(f"unsigned char {name}", map(str, values))
    floats = np.frombuffer(values, "<f4").tolist()
    return "alignas(16) " + _array(f"float {name}", (f"{each:.8e}f" for each in floats))


def _array(declaration: str, items: Iterable[str]) -> str:
    listed = list(items)
    lines = (", ".join(listed[start : start + 8]) + "," for start in range(0, len(listed), 8))
    return f"const {declaration}[] = {{\n" + textwrap.indent("\n".join(lines), "    ") + "\n};"
