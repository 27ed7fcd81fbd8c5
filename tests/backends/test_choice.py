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
from dfkernels.runner import job

from ..cases import Case, same_bits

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


def test_auto_warns_and_takes_the_cpu_beside_a_gpu_that_pytorch_cannot_use(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(backends, "why_no_triton", lambda: None)
    monkeypatch.setattr(backends, "why_gpu_is_unusable", lambda: "it has no kernel image")
    with pytest.warns(UserWarning, match="takes the CPU.*no kernel image"):
        assert dfkernels.Trainer(Case().draw()[0]).backend == "cpu"
    with pytest.raises(RuntimeError, match=r"cannot use the GPU.*no kernel image"):
        dfkernels.Trainer(Case().draw()[0], backend="triton")


def test_more_ranks_than_gpus_are_refused(monkeypatch):
    monkeypatch.setattr(job, "training_device", lambda *_: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "x"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match="2 ranks but has 1 GPU"):
        job.join(None, "auto")


@pytest.mark.sweep(1)
@pytest.mark.parametrize("given", [{"rule": "df-r"}, {"recipe": "fast", "layers": "4,4"}], ids=str)
def test_another_default_device_changes_nothing(given, backend):
    """The meta device stands in for a GPU: a CPU generator cannot fill its tensors either."""
    _, images, labels, _ = Case(batch=8).draw()
    given = {"layers": "4,4", "epochs": 1, "crop": 1, "val": 0.25, "backend": backend} | given
    expected = dfkernels.train((images, labels), progress=False, **given).model
    with torch.device("meta"):
        found = dfkernels.train((images, labels), progress=False, **given).model
        predicted = found.predict(images)
    assert same_bits(found.state_dict(), expected.state_dict())
    assert torch.equal(predicted, expected.predict(images))
