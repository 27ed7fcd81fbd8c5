"""Trains an ONNX model by ONNX Runtime at batch 1, and prints its rate and its memory as JSON.

``speed.py`` runs this in the rival's own environment: once to make the training graphs, and once to
measure. It imports nothing of dfkernels.
"""

import json
import re
import sys
import time
import types
from pathlib import Path

import numpy as np


def megabytes(name: str) -> float:
    return int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def prepare(folder: Path) -> None:
    import onnx
    from onnxruntime.training import artifacts

    model = onnx.load(folder / "rival.onnx")
    names = [each.name for each in model.graph.initializer if each.name.startswith("learned")]
    kinds = {"loss": artifacts.LossType.CrossEntropyLoss, "optimizer": artifacts.OptimType.AdamW}
    artifacts.generate_artifacts(model, requires_grad=names, artifact_directory=folder, **kinds)


def measure(folder: Path, accumulate: int, samples: int) -> None:
    image, label = (
        np.random.default_rng(0).random((1, 3, 32, 32), np.float32),
        np.zeros(1, np.int64),
    )
    for unused in ("amp", "artifacts", "optim", "ortmodule"):  # which would import PyTorch
        sys.modules[f"onnxruntime.training.{unused}"] = types.ModuleType(unused)
    before = megabytes("VmRSS")
    import onnxruntime
    from onnxruntime.training import api

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    state = api.CheckpointState.load_checkpoint(folder / "checkpoint")
    module = api.Module(folder / "training_model.onnx", state, session_options=options)
    optimiser = api.Optimizer(folder / "optimizer_model.onnx", module)
    start = time.perf_counter()
    for number in range(1, samples + 1):
        module(image, label + number % 10)
        if number % accumulate == 0:
            optimiser.step()
            module.lazy_reset_grad()
    assert "torch" not in sys.modules
    print(json.dumps([samples / (time.perf_counter() - start), megabytes("VmHWM") - before]))


if __name__ == "__main__":
    if len(sys.argv) == 2:
        prepare(Path(sys.argv[1]))
    else:
        measure(Path(sys.argv[1]), *map(int, sys.argv[2:]))
