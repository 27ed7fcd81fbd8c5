"""The report runs from a bare checkout, reaches every kernel, and outlives a part that fails."""

import os
import shutil
import subprocess
import sys
import time
from functools import partial
from importlib import metadata
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton")
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from bench.gpu_report import parts
from bench.gpu_report.__main__ import section
from dfkernels.backends.triton.runtime.launch import KernelLaunch

from ..backends.triton.test_structure import KERNELS

ROOT = Path(__file__).parents[2]
PRESENT = "torch", "triton", "numpy", "pillow", "safetensors", "tqdm", "pytest"


def with_requirements(names):
    found = {canonicalize_name(name) for name in names}
    for name in names:
        wanted = map(Requirement, metadata.requires(name) or ())
        always = [r.name for r in wanted if not r.marker or r.marker.evaluate({"extra": ""})]
        found |= with_requirements(always)
    return found


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """Runs Python in a checkout with nothing built, where only those packages can be imported."""
    folder, present = tmp_path_factory.mktemp("bare"), with_requirements(PRESENT)
    for name in ("python", "bench", "tests", "tools"):
        unbuilt = shutil.ignore_patterns("native", "results", "__pycache__", "*.egg-info")
        shutil.copytree(ROOT / name, folder / name, ignore=unbuilt)
    shutil.copy(ROOT / "pyproject.toml", folder)
    hidden = [
        module
        for module, owners in metadata.packages_distributions().items()
        if not {*present, "dfkernels"} & {*map(canonicalize_name, owners)}
        and module not in ("bench", "tests", "tools", *sys.stdlib_module_names)
    ]
    code = f"import sys; sys.modules.update(dict.fromkeys({hidden}))"
    (folder / "python" / "sitecustomize.py").write_text(code)
    more = {"PYTHONPATH": "python", "CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1"}
    env = os.environ | more | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return lambda *words: subprocess.run(
        [sys.executable, *words], cwd=folder, env=env, capture_output=True, text=True
    )


def test_it_runs_with_the_other_packages_hidden(bare, tmp_path):
    assert "platformdirs" in bare("-c", "import platformdirs").stderr
    only = "Training|Operations, bf16"
    done = bare("-m", "bench.gpu_report", "--only", only, "--out", tmp_path / "report.md")
    assert not done.returncode, done.stdout + done.stderr
    report = (tmp_path / "report.md").read_text()
    assert [report.count(word) for word in ("agrees", "learns", "on reference")] == [1, 1, 1]


def test_the_tests_are_collected_with_the_other_packages_hidden(bare):
    done = bare("-m", "pytest", "--collect-only", "-qq", "--assert=plain")
    assert not done.returncode, done.stdout + done.stderr
    assert "test_on_gpu.py" in done.stdout


def test_its_checks_launch_every_kernel(monkeypatch):
    launched = set()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)

    def note(launch):
        launched.add(launch.name)
        if launch.name == "select":  # the host indexes by its result
            launch.arguments["kept_ptr"].zero_()

    monkeypatch.setattr(KernelLaunch, "__call__", note)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)  # so that it is put back
    for name, value in {"BACKEND": "triton", "DEVICE": "cpu", "GPU": False}.items():
        monkeypatch.setattr(parts, name, value)
    for title, part in parts.checks([]).items():
        if "fp32" in title or "ranks" in title:
            part()
    assert launched == KERNELS.keys()


@pytest.mark.parametrize(
    ("work", "seconds", "line"),
    [
        (partial(int, "x"), 100, "- FAILED: ValueError"),
        (partial(os._exit, 3), 100, "- FAILED: its process died"),
        (partial(time.sleep, 100), 0.1, "- FAILED: out of time"),
    ],
)
def test_a_part_that_fails_is_only_reported(work, seconds, line, monkeypatch):
    monkeypatch.setattr("multiprocessing.forkserver._forkserver._preload_modules", ["dfkernels"])
    assert section("A part", work, time.monotonic() + seconds)[-1].startswith(line)
