"""Saved networks: one safetensors file, with the architecture in its metadata. No pickle."""

import json
import os
from pathlib import Path
from typing import Final

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open

from .architecture import format_layers
from .files import write_atomically
from .network import Network

FORMAT_VERSION: Final = 1


def save(net: Network, path: str | os.PathLike[str]) -> None:
    description = {
        "version": FORMAT_VERSION,
        "network": {
            "input_shape": net.input_shape,
            "num_classes": net.num_classes,
            "layers": format_layers(net._shapes),  # never a preset's name: presets may be retuned
            "decode_layers": net.decode_layers,
        },
    }
    tensors = {name: tensor.cpu().contiguous() for name, tensor in net.state_dict().items()}
    content = safetensors.torch.save(tensors, {"dfkernels": json.dumps(description)})
    write_atomically(Path(path), content)


def load(path: str | os.PathLike[str]) -> Network:
    """Opens a network that :meth:`Network.save` wrote, on the CPU."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            # Copies, since the file is mapped and may be overwritten later.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file ({error})") from None
    if "dfkernels" not in metadata:
        raise ValueError(f"{path} is a safetensors file, but dfkernels did not write it")
    try:
        description = json.loads(metadata["dfkernels"])
        if description["version"] <= FORMAT_VERSION:
            with torch.device("meta"):  # allocates nothing, whatever sizes the file claims
                net = Network(**description["network"])
            net.load_state_dict(tensors, assign=True)
            return net
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    raise ValueError(
        f"{path} has format version {description['version']}, and this dfkernels reads up to "
        f"{FORMAT_VERSION}: upgrade dfkernels"
    )
