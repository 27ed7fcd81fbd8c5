"""What a release saved still opens. That release wrote these files: never write them again."""

import json
from pathlib import Path

import torch

import dfkernels

from ..cases import assert_close

FILES = Path(__file__).with_name("files")


def test_version_1_opens():
    net = dfkernels.load(FILES / "network-v1.safetensors")
    expected = json.loads((FILES / "network-v1.json").read_text())
    assert net.decode_layers == tuple(expected["decode_layers"])
    assert net.class_names == tuple(expected["class_names"])
    images = torch.arange(2 * 2 * 5 * 7, dtype=torch.uint8).view(2, 2, 5, 7)
    torch.testing.assert_close(net.goodness(images), torch.tensor(expected["goodness"]))


def test_a_version_1_run_resumes(tmp_path):
    files = FILES / "run-v1"
    for name in ("settings.json", "checkpoint.safetensors"):
        (tmp_path / name).write_bytes((files / name).read_bytes())
    data = torch.arange(12 * 30).remainder(251).byte().view(12, 5, 6), ["a", "b", "c"] * 4
    run, expected = dfkernels.resume(tmp_path, data), dfkernels.load(files / "model.safetensors")
    assert run.model.class_names == expected.class_names == ("a", "b", "c")
    assert_close(run.model.state_dict(), expected.state_dict())
