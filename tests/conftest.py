import os
import signal
from dataclasses import replace

import pytest
import torch
from hypothesis import HealthCheck, settings

from dfkernels import backends
from dfkernels.backends.cpu import library
from dfkernels.data import named

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # workers would spin against each other's threads
    torch.set_num_threads(1)

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

FUSED = [*(f"cpu-{name}" for name in library.INSTRUCTION_SETS), "triton"]


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """No test can reach the real servers: their addresses are not even URLs."""
    for name, source in named.SOURCES.items():
        monkeypatch.setitem(named.SOURCES, name, replace(source, url="offline:"))


def use(name, monkeypatch):
    """The `backend` option for a name such as "cpu-avx2". Skips what this machine cannot run."""
    backend, _, instruction_set = name.partition("-")
    if backend == "triton" and backends.why_no_triton():
        pytest.skip(backends.why_no_triton())
    if instruction_set:
        assert library.why_unavailable() is None
        if instruction_set not in library.supported():
            pytest.skip(f"this processor does not run {instruction_set}")
        monkeypatch.setenv("DFKERNELS_ISA", instruction_set)
    return backend


@pytest.fixture(params=FUSED)
def each_kernel_set(request, monkeypatch):
    """Triton (on a GPU if there is one), and `cpu` with each instruction set."""
    return use(request.param, monkeypatch)


@pytest.fixture(params=FUSED[:-1])
def each_instruction_set(request, monkeypatch):
    return use(request.param, monkeypatch)


@pytest.fixture(params=["cpu", "triton"])
def fused(request, monkeypatch):
    return use(request.param, monkeypatch)


@pytest.fixture(params=["cpu", "triton", "reference"])
def backend(request, monkeypatch):
    return use(request.param, monkeypatch)


@pytest.fixture
def threads():
    """Sets PyTorch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
