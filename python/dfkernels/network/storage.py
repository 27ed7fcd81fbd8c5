"""Reads and writes networks and checkpoints, each as one safetensors file with no pickle in it.

``docs/files.md`` gives the format. A checkpoint is a saved network with more in it.
"""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Final

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..checks.doubts import check_allowed
from ..engines.local import literals
from ..engines.local.module_state import Frozen
from ..files import write_atomically
from ..input_stage import InputStage
from ..method.architecture import BY_CLASS

FORMAT_VERSION: Final = 5
MODEL, CHECKPOINT = "model.safetensors", "checkpoint.safetensors"
TRAINING: Final = "training."  # starts the name of each tensor that is not the network's
CHECKSUM: Final = TRAINING + "checksum"  # a learner's file ends in its CRC-32
_EXTRA: Final = "extra_state."  # and this one, of each tensor within a module's extra state
_FIT: Final = "cover, then centre crop"  # how data/images.py resizes
# Earlier formats lack these. Their networks go on warning where a new one refuses.
_LACKING: Final[dict[str, Any]] = {"shared": {}, "extra_state": {}, "allow": "all"}
_LACKING.update(temperature=None, frozen=None, learner=None)
_STAGE: Final = "pixels", "binary", "unit_range"


@dataclass(frozen=True)
class SavedNetwork:
    """Holds the contents of a saved network or a checkpoint."""

    arguments: Mapping[str, Any]  # of ``Network``, or of ``LocalNetwork`` without its blocks
    weights: Mapping[str, Any]  # its ``state_dict``
    stage: InputStage  # its table is among the weights
    allow: Any
    temperature: float | None = None
    local: bool = False  # it is a ``LocalNetwork``
    frozen: Frozen | None = None  # what its user has fixed
    training: Mapping[str, Tensor] = field(default_factory=dict)  # these two are a checkpoint's
    progress: Mapping[str, Any] | None = None
    version: int = FORMAT_VERSION
    learner: Mapping[str, Any] | None = None  # a ``Learner``'s options

    def awake(self) -> "SavedNetwork":
        """Returns the network without the classes that its ``Learner`` has yet to meet."""
        if self.learner is None:
            return self
        count, names = int(self.training["counts"][0]), self.arguments["class_names"]
        weights = {k: t[:count] if k.endswith(BY_CLASS) else t for k, t in self.weights.items()}
        arguments = {**self.arguments, "num_classes": count, "class_names": names[:count]}
        return replace(self, arguments=arguments, weights=weights)


def write(path: Path, saved: SavedNetwork) -> None:
    write_atomically(path, to_bytes(saved))


def aliases_in(tensors: Mapping[str, Any]) -> dict[str, str]:
    """Returns the first name of each tensor that is there under several."""
    first, found = dict[Any, str](), {}
    for name, each in tensors.items():
        if isinstance(each, Tensor) and not is_lazy(each) and each.numel():
            place = each.device, each.data_ptr(), each.dtype, each.shape, each.stride()
            found[name] = first.setdefault(place, name)
    return {name: other for name, other in found.items() if other != name}


def to_bytes(saved: SavedNetwork) -> bytes:
    named = {name: each for name, each in saved.weights.items() if isinstance(each, Tensor)}
    others = [name for name in saved.weights if name not in named]
    shared = aliases_in(named) if saved.local else {}
    named = {name: each for name, each in named.items() if name not in shared}
    stage = {name: getattr(saved.stage, name) for name in (*_STAGE, "columns")}
    description = {
        "version": FORMAT_VERSION,
        "local_network" if saved.local else "network": saved.arguments,
        "temperature": saved.temperature,
        "preprocessing": {"fit": _FIT, **stage},
        "allow": check_allowed("allow", saved.allow),
        "progress": saved.progress,
        "learner": saved.learner,
        "frozen": saved.frozen and saved.frozen._asdict(),
        "shared": shared,
        "extra_state": {
            name: literals.pack(f"the extra state {name}", saved.weights[name], _EXTRA, named)
            for name in others
        },
    }
    named |= {TRAINING + name: each for name, each in saved.training.items()}
    # Each is a copy, since the format cannot hold tensors that share memory.
    layout: dict[str, Any] = {"memory_format": torch.contiguous_format, "copy": True}
    tensors = {name: tensor.detach().to("cpu", **layout) for name, tensor in named.items()}
    if saved.learner is None:
        return safetensors.torch.save(tensors, {"dfkernels": json.dumps(description)})
    tensors[CHECKSUM] = torch.zeros(4, dtype=torch.uint8)  # the narrowest type comes last
    return _with_checksum(safetensors.torch.save(tensors, {"dfkernels": json.dumps(description)}))


def _with_checksum(file: bytes) -> bytes:
    return file[:-4] + zlib.crc32(file[:-4]).to_bytes(4, "little")


@contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """Turns what goes wrong with a file's contents into an error that names the file."""
    try:
        yield
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from None


def check_version(path: Path, text: str) -> dict[str, Any]:
    """Parses a description, and refuses one from a later release."""
    with naming_errors(path):
        description: dict[str, Any] = json.loads(text)
        if description["version"] <= FORMAT_VERSION:
            return description
    raise ValueError(
        f"{path} has format version {description['version']}, and this dfkernels reads up to "
        f"{FORMAT_VERSION}: upgrade dfkernels"
    )


def read(path: Path) -> SavedNetwork:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            if "dfkernels" not in metadata:
                raise ValueError(f"{path} is a safetensors file, but dfkernels did not write it")
            description = check_version(path, metadata["dfkernels"])
            # The tensors are copied, since the file is mapped and may be overwritten later.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file ({error})") from None
    rest = [name for name in tensors if name.startswith(TRAINING)]
    training = {name.removeprefix(TRAINING): tensors.pop(name) for name in rest}
    with naming_errors(path):
        description = _LACKING | description
        preprocessing = {"binary": False, "pixels": True, "columns": ()} | description[
            "preprocessing"
        ]
        checked = training.pop("checksum", None) is not None
        if checked and (content := path.read_bytes()) != _with_checksum(content):
            raise ValueError("its checksum is wrong, as after a save that was cut off")
        if preprocessing["fit"] != _FIT:
            raise ValueError(f"unknown preprocessing {preprocessing}")
        local, frozen = "local_network" in description, description["frozen"]
        tensors |= {name: tensors[first] for name, first in description["shared"].items()}
        for name, text in description["extra_state"].items():
            tensors[name] = literals.unpack(text, _EXTRA, tensors)
        flags = {name: bool(preprocessing[name]) for name in _STAGE}
        return SavedNetwork(
            description["local_network" if local else "network"],
            {name: each for name, each in tensors.items() if not name.startswith(_EXTRA)},
            InputStage(None, **flags, columns=tuple(map(str, preprocessing["columns"]))),
            check_allowed("allow", description["allow"]),
            description["temperature"],
            local,
            frozen and Frozen(**frozen),
            training,
            description["progress"],
            description["version"],
            description["learner"],
        )
