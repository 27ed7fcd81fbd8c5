"""Rehearses `python -m bench.paper gpu-table` at its true widths, on a few random images."""

import json

import numpy as np
import pytest

pytest.importorskip("matplotlib.figure")

from bench.paper import __main__ as paper
from bench.paper import gpu_table
from dfkernels.engines import selfcheck
from dfkernels.method import muon

from .test_rehearsal import assert_no_hazard

SHAPES = {"mnist": (1, 28, 28), "fashion": (1, 28, 28), "imagenette": (3, 64, 64)}


@pytest.mark.filterwarnings("ignore:.*ever predicted")
@pytest.mark.parametrize(
    "row",
    [
        pytest.param(name, marks=[] if name == "cifar10-feedback" else pytest.mark.exhaustive)
        for name in gpu_table.NAMES
    ],
)
def test_a_row_is_compiled_launched_and_recorded(gpu, row, monkeypatch, tmp_path, request):
    """No launch is computed. They are compiled only with --exhaustive, which takes minutes."""
    gpu.computes, gpu.compiles = False, request.config.getoption("exhaustive")
    monkeypatch.setattr(selfcheck, "check_on_first_use", lambda *_: None)
    monkeypatch.setattr(muon, "STEPS", 0)  # a CPU takes minutes over these products in bfloat16
    shape = SHAPES.get(row.split("-")[0], (3, 32, 32))
    x = np.random.default_rng(0).integers(256, size=(1100, *shape), dtype=np.uint8)
    y = np.arange(1100) % (100 if row == "cifar100" else 10)
    np.savez("data.npz", x_train=x[:1000], y_train=y[:1000], x_test=x[1000:], y_test=y[1000:])
    flags = "--row", row, "--epochs", "1", "--data", "data.npz", "--out", str(tmp_path)
    monkeypatch.setattr("sys.argv", ["paper", "gpu-table", *flags])
    paper.main()
    record = json.loads((tmp_path / "gpu" / f"accuracy-{row}.json").read_text())
    assert "H100" in record["machine"]
    assert list(record["results"]["runs"]) == (
        ["DF-R", "greedy"] if "feedback" in row else ["DF-O"]
    )
    assert sum(graph.replays for graph in gpu.graphs) > 0
    assert_no_hazard(gpu)
