"""The examples run, and learn."""

import re
import runpy
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["quick_start", "own_folder", "own_loop"])
def test_example(name, tmp_path, monkeypatch, capsys):
    path = Path(__file__).parents[1] / "examples" / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert float(re.search(r"accuracy ([\d.]+)%", capsys.readouterr().out)[1]) > 70
