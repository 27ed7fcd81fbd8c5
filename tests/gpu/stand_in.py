"""Rehearses the product on two H100s that are not there.

The product is not patched. Its launches go through Triton's own binder, compiler and launcher, down
to a stand-in for the CUDA library. The interpreter then computes each launch, from the same
arguments. `tensors` and `streams` stand in for PyTorch's side of CUDA.
"""

import ctypes
import functools
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from triton.backends.nvidia.driver import CudaDriver
from triton.runtime import driver
from triton.runtime.jit import JITFunction

from dfkernels.backends.triton.offline.interpreter import interpret
from dfkernels.engines import selfcheck

from . import streams, tensors

H100 = SimpleNamespace(name="a stand-in H100", major=9, minor=0, multi_processor_count=132)
OPTIONS = "num_warps", "num_stages", "enable_fp_fusion"
FROM_RUNTIME = "current_device", "current_stream", "device", "graph", "set_device", "stream"
FROM_RUNTIME += "is_current_stream_capturing", "set_sync_debug_mode", "synchronize"


@functools.cache
def library():
    """Returns the folder of the stand-in library, and its count of launches."""
    path = Path(tempfile.mkdtemp(), "libcuda.so.1")
    flags = "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"
    subprocess.run(["cc", *flags, Path(__file__).with_name("libcuda.c"), "-o", path], check=True)
    path.with_suffix("").symlink_to(path)
    return path.parent, ctypes.c_long.in_dll(ctypes.CDLL(path, ctypes.RTLD_GLOBAL), "launches")


def forget_devices():
    """Clears what the product remembers of its devices."""
    for name, module in list(sys.modules.items()):
        for each in vars(module).values() if name.startswith("dfkernels") else ():
            if hasattr(each, "cache_clear") and "cpu" not in name and "interpreter" not in name:
                each.cache_clear()
    selfcheck._passed.clear()


class StandIn(streams.Runtime):
    def __init__(self):
        super().__init__()
        self.compiles = True  # or else launches go straight to the interpreter
        self.compiled = {}  # the code that was launched, by its hash
        self.launches = []  # the names of their kernels

    def launch(self, run, kernel, *, grid, warmup, **keywords):
        if self.compiles:
            before = library()[1].value
            compiled = run(kernel, grid=grid, warmup=warmup, **keywords)
            assert library()[1].value == before + 1
            self.compiled[compiled.hash] = compiled
        arguments = {name: each for name, each in keywords.items() if name not in OPTIONS}
        held = [getattr(each, "base", each) for each in arguments.values()]
        for tensor in tensors.tensors_in(held):
            if tensor.device != torch.device("cuda", self.device_index):
                raise ValueError(f"cuda:{self.device_index} cannot read one of {tensor.device}")
        self.launches.append(kernel.fn.__name__.removesuffix("_kernel"))
        if self.computes:
            self.enqueue(tensors.plainly(lambda: interpret(kernel, grid[0], arguments)))


@contextmanager
def standing_in():
    gpu, run = StandIn(), JITFunction.run
    generators = [torch.Generator(), torch.Generator()]
    cuda = {name: getattr(gpu, name) for name in FROM_RUNTIME} | {
        "is_available": lambda: True,
        "is_bf16_supported": lambda including_emulation=True: True,
        "device_count": lambda: 2,
        "get_device_name": lambda device=None: H100.name,
        "get_device_properties": lambda device: H100,
        "mem_get_info": lambda device: (80 << 30, 80 << 30),
        "Stream": lambda device=None: streams.Stream(gpu),
        "CUDAGraph": lambda: streams.Graph(gpu),
        "default_generators": generators,
        "get_rng_state": lambda device: generators[getattr(device, "index", device)].get_state(),
        "set_rng_state": lambda state, to: generators[getattr(to, "index", to)].set_state(state),
    }
    operators = tensors.Operators(gpu, lambda: torch.nan if gpu.computes else 0)
    with pytest.MonkeyPatch.context() as patch, operators:
        patch.setenv("TRITON_LIBCUDA_PATH", str(library()[0]))
        patch.setattr(driver, "_active", active := CudaDriver())
        active.get_current_device, active.get_current_stream = gpu.current_device, lambda _: 0
        active.get_device_capability = lambda _: (H100.major, H100.minor)
        patch.setattr(JITFunction, "run", lambda *args, **kwargs: gpu.launch(run, *args, **kwargs))
        for name, value in cuda.items():
            patch.setattr(torch.cuda, name, value)
        tensors.install(patch, operators)
        forget_devices()
        try:
            yield gpu
        finally:
            forget_devices()
