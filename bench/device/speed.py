"""Times an exported learner beside ONNX Runtime's training, on one core and one sample at a time.

    python -m venv rival && rival/bin/pip install onnxruntime-training-cpu 'onnx<1.17' torch
    python -m bench.device.speed rival/bin/python

The rival backpropagates through the same layers, with constant statistics and a linear head. Both
step Adam every 16 samples. Our memory is the whole process's, and the rival's is what it adds to
Python and NumPy.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Final

import torch
from torch import Tensor, nn

import dfkernels
from dfkernels.learner.options import ACCUMULATE

from ..baselines.backpropagation import Backpropagation
from ..harness.report import RESULTS, report_table

HERE: Final = Path(__file__).parent
NETWORKS: Final = {"16p,32p,32": (1, 28, 28), "32,64p,64p,128": (3, 32, 32)}
SAMPLES, ROUNDS = 1600, 7


class Rival(nn.Module):
    """Leaves the normalisation out, which can only make it faster."""

    def __init__(self, net: dfkernels.Network) -> None:
        super().__init__()
        whole: Any = Backpropagation(net)
        blocks = [block[1:] for segment in whole.segments for block in segment]
        self.learned = nn.Sequential(*blocks, nn.Flatten(), whole.head)

    def forward(self, x: Tensor) -> Any:
        return self.learned(x)


def _call(*command: Any) -> str:
    return subprocess.check_output(list(map(str, command)), text=True)


def _ours(program: Path) -> list[float]:
    start = time.monotonic()
    rate, peak, first = json.loads(_call(program, SAMPLES))
    return [rate, peak, 1000 * (first - start)]


def main() -> None:
    rows = []
    for layers, shape in NETWORKS.items():
        with tempfile.TemporaryDirectory() as room:
            folder, net = Path(room), dfkernels.Network(shape, 10, layers, form="anchored", seed=0)
            dfkernels.Learner(net).export(folder)
            (folder / "example.c").write_bytes((HERE / "timed.c").read_bytes())
            _call("cmake", "-S", folder, "-B", folder / "build")
            _call("cmake", "--build", folder / "build", "--parallel", 2)
            ways = {"dfkernels": lambda folder=folder: _ours(folder / "build" / "example")}
            if shape[0] == 3:
                rival = Rival(net).to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
                example = (torch.zeros(1, *shape),)
                torch.onnx.export(
                    rival, example, folder / "rival.onnx", dynamo=False, opset_version=17
                )
                _call(*(script := (sys.argv[1], HERE / "onnx_runtime.py", folder)))
                ways["ONNX Runtime"] = lambda script=script: json.loads(
                    _call(*script, ACCUMULATE, SAMPLES)
                )
            turns = [[way() for way in ways.values()] for _ in range(ROUNDS)]
            for name, found in zip(ways, zip(*turns, strict=True), strict=True):
                medians = [round(statistics.median(each), 1) for each in zip(*found, strict=True)]
                rows.append([layers, name, *medians, ""][:5])
    titles = "layers", "program", "samples a second", "MB", "ms to the first step"
    report_table(RESULTS / "device-speed.json", titles, rows)


if __name__ == "__main__":
    main()
