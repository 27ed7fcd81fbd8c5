"""Which back end runs, and what the user is told."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import dfkernels
from dfkernels import backends
from dfkernels.backends.cpu import library

from ..cases import Case

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.fixture
def native_folder(monkeypatch):
    def use(folder):
        monkeypatch.setenv("DFKERNELS_NATIVE_DIR", str(folder))
        library.load.cache_clear(), library.supported.cache_clear()

    yield use
    library.load.cache_clear(), library.supported.cache_clear()


@pytest.mark.filterwarnings("error")
def test_auto_takes_the_native_kernels_without_a_word():
    assert dfkernels.Trainer(Case().draw()[0]).backend == "cpu"


def test_the_interpreter_announces_itself():
    pytest.importorskip("triton")
    with pytest.warns(UserWarning, match="interpreter"):
        assert dfkernels.Trainer(Case().draw()[0], backend="triton").backend == "triton"


def test_asking_for_a_missing_back_end_is_an_error(monkeypatch):
    monkeypatch.setattr(backends, "why_no_triton", lambda: "Triton is not installed")
    with pytest.raises(RuntimeError, match="'triton' cannot run, because Triton is not installed"):
        dfkernels.Trainer(Case().draw()[0], backend="triton")


def test_with_no_compiler_the_build_succeeds_and_a_run_says_why_it_is_slow(tmp_path, native_folder):
    for name in ("setup.py", "CMakeLists.txt"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "setup.py", "build_ext", "--build-lib", "lib"]
    environment = os.environ | {"CXX": "no-such-compiler"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    native_folder(tmp_path / "lib/dfkernels/backends/cpu/native")

    net, images, labels, _ = Case().draw()
    with pytest.warns(UserWarning, match=r"slow 'reference'.*not built \(.+\). Install a C\+\+"):
        run = dfkernels.train((images, labels), layers="4", epochs=1, progress=False)
    assert run.backend == "reference"
    with pytest.raises(RuntimeError, match="'cpu' cannot run"):
        dfkernels.Trainer(net, backend="cpu")


def test_a_library_that_does_not_load_is_reported(tmp_path, native_folder):
    (tmp_path / "libdfkernels_portable.so").write_text("not a library")
    native_folder(tmp_path)
    assert "do not load" in library.why_unavailable()


def test_the_package_is_found_from_the_repository_s_root_without_importing_triton():
    code = "import sys, dfkernels; print(dfkernels.train.__name__, 'triton' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.split() == ["train", "False"], result.stderr
    assert not list((ROOT / "dfkernels").rglob("*.py"))
