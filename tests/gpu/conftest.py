import pytest
import torch

pytest.importorskip("triton")
from dfkernels.engines import selfcheck

from .stand_in import standing_in


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """Two H100s that are not there. Launches are compiled and launched, and then interpreted."""
    if torch.cuda.is_available():
        pytest.skip("the stand-in cannot share a process with a real GPU")
    monkeypatch.chdir(tmp_path)
    with standing_in() as stand_in:
        yield stand_in


@pytest.fixture
def quick_gpu(gpu, monkeypatch):
    """The same without the compiler or the self-check, for tests of what the host does."""
    monkeypatch.setattr(selfcheck, "check_on_first_use", lambda *_: None)
    gpu.compiles = False
    return gpu
