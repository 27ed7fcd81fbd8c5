import gc
import importlib.util
import os
import random
import shutil
import signal
import subprocess
import sys
import types
from collections import defaultdict
from dataclasses import replace

import pytest
import torch

from dfkernels import backends
from dfkernels.backends.cpu import library
from dfkernels.data.published import catalogue

if "PYTEST_XDIST_WORKER" in os.environ:  # workers would spin against each other's threads
    torch.set_num_threads(1)

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

FUSED = [*(f"cpu-{name}" for name in library.INSTRUCTION_SETS), "triton"]


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run every case of the sweeps")


def pytest_configure(config):
    config.addinivalue_line("markers", "sweep(n): without --exhaustive, n of its Triton cases run")
    config.addinivalue_line("markers", "exhaustive: it runs only with --exhaustive")
    if not importlib.util.find_spec("hypothesis"):  # a borrowed GPU may have only pytest
        return
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded",
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        max_examples=100 if config.getoption("exhaustive", False) else 30,
    )
    settings.load_profile("seeded")


def _commit(root):
    if not shutil.which("git"):
        return ""
    return subprocess.run(["git", "rev-parse", "HEAD"], cwd=root, capture_output=True).stdout.hex()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The interpreter takes seconds a case, so a sample stands for each sweep on it. Each commit
    draws another."""
    sweeps = defaultdict(list)
    for item in () if config.getoption("exhaustive") or torch.cuda.is_available() else items:
        if item.get_closest_marker("sweep") and "triton" in item.callspec.params.values():
            sweeps[item.originalname].append(item)
    slow = [item for item in items if item.get_closest_marker("exhaustive")]
    left_out = [] if config.getoption("exhaustive") else slow
    commit = _commit(config.rootpath)
    for name, cases in sweeps.items():
        random.Random(name + commit).shuffle(cases)
        left_out += cases[cases[0].get_closest_marker("sweep").args[0] :]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    """Spares the garbage collector the million objects that the imports have made."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_sessionfinish():
    gc.unfreeze()  # or Triton's bindings report leaks at exit


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """No test can reach the real servers: their addresses are not even URLs."""
    for name, source in catalogue.SOURCES.items():
        monkeypatch.setitem(catalogue.SOURCES, name, replace(source, url="offline:"))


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


@pytest.fixture
def torchvision(monkeypatch):
    # Its compiled operators do not load beside every build of PyTorch. None is needed.
    monkeypatch.setitem(sys.modules, "torchvision._meta_registrations", types.ModuleType("none"))
    return pytest.importorskip("torchvision")
