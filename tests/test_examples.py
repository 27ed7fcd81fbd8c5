"""The examples run, and learn."""

import re
import runpy
import sys
import types
from pathlib import Path

import pytest
from PIL import Image


@pytest.mark.parametrize("name", ["quick_start", "own_folder", "own_loop"])
def test_example(name, tmp_path, monkeypatch, capsys):
    path = Path(__file__).parents[1] / "examples" / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert float(re.search(r"accuracy ([\d.]+)%", capsys.readouterr().out)[1]) > 70


def test_the_backbone_example_takes_a_model_from_a_folder(tmp_path, monkeypatch, capsys):
    # torchvision's compiled operators do not load beside every build of PyTorch. None is needed.
    monkeypatch.setitem(sys.modules, "torchvision._meta_registrations", types.ModuleType("none"))
    timm = pytest.importorskip("timm")
    model = timm.create_model("test_resnet")
    timm.models.save_for_hf(model, tmp_path / "model", safe_serialization=True)
    for number in range(40):
        (folder := tmp_path / "photos" / ("red", "blue")[number % 2]).mkdir(
            exist_ok=True, parents=True
        )
        Image.new("RGB", (9 + number, 20), folder.name).save(folder / f"{number}.png")
    path = Path(__file__).parents[1] / "examples/backbone.py"
    monkeypatch.setattr(sys, "argv", [str(path), str(tmp_path / "photos"), str(tmp_path / "model")])
    runpy.run_path(str(path), run_name="__main__")
    assert "accuracy 100.0% on 2 classes" in capsys.readouterr().out
