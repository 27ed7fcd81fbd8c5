"""Writes a network as an ONNX file, through PyTorch's exporter."""

import json
import logging
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Final

import torch
from torch import nn

from ..extras import require
from ..files import write_atomically

OPSET: Final = 18  # the lowest that the exporter writes without converting, for old runtimes
IR_VERSION: Final = 8  # which ONNX pairs with that opset
_FORMAT: Final[dict[str, Any]] = {"input_names": ["images"], "output_names": ["scores"]}
_FORMAT.update(opset_version=OPSET, dynamo=True, verbose=False)


def write_onnx(
    net: nn.Module, input_shape: Sequence[int], metadata: Mapping[str, Any], path: Path
) -> None:
    """Exports a copy of a network. It is moved to the CPU, in place."""
    if path.suffix.lower() not in (".onnx", ""):
        raise ValueError(f"export writes only ONNX: name it {path.stem}.onnx, not {path.name}")
    require("onnxscript", "onnx")
    net = net.to("cpu", torch.float32).eval()
    images = torch.zeros(2, *input_shape, dtype=torch.float32)  # a batch of one would be fixed
    # The exporter speaks of torchvision's operators and of its own deprecations.
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            program = torch.onnx.export(net, (images,), dynamic_shapes=({0: "batch"},), **_FORMAT)
    finally:
        log.setLevel(level)
    assert program is not None
    program.model.ir_version = IR_VERSION
    for node in program.model.graph:  # the exporter notes each one's file on this machine
        node.metadata_props.clear()
    program.model.metadata_props.update({key: json.dumps(each) for key, each in metadata.items()})
    write_atomically(path, program.model_proto.SerializeToString())
