"""The NEON build under qemu-user, and its machine code. `.ci/arm` builds what these need."""

import os
import re
import subprocess

import numpy as np
import pytest
import torch

from dfkernels.backends import Backend
from dfkernels.backends.cpu.call import PRODUCTS, NativeCall
from dfkernels.engines import selfcheck
from dfkernels.method.muon import orthogonalise

from ..backends.test_geometries import CASES
from ..cases import Case, assert_agrees, engine_for

BUILD = os.environ.get("DFKERNELS_ARM_BUILD")
LIBRARY = f"{BUILD}/libdfkernels_neon.so"
KERNELS = ["prepare", "forward", "feedback", "update", "apply", "muon"]

pytestmark = pytest.mark.skipif(not BUILD, reason="run .ci/arm")


def tensors_in(value):
    if hasattr(value, "__dataclass_fields__"):
        return [tensor for item in vars(value).values() for tensor in tensors_in(item)]
    return [value] if torch.is_tensor(value) else []


def as_bytes(storage):
    return torch.empty(0, dtype=torch.uint8).set_(storage).numpy()


@pytest.fixture
def emulated(monkeypatch):
    """Sends every native call to the emulator, and returns the names of those that it ran."""
    command = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", f"{BUILD}/driver", LIBRARY]
    ran = set()

    def run(call):
        tensors = tensors_in(call.op)
        storages = {t.untyped_storage().data_ptr(): as_bytes(t.untyped_storage()) for t in tensors}
        starts = np.cumsum([0, *(-(-len(each) // 64) * 64 for each in storages.values())])
        start_of, memory = dict(zip(storages, starts, strict=False)), np.zeros(starts[-1], np.uint8)
        for address, each in storages.items():
            memory[start_of[address] :][: len(each)] = each
        offsets = {
            t.data_ptr(): start_of[t.untyped_storage().data_ptr()] + t.storage_offset() * t.itemsize
            for t in tensors
        }
        words = list(call.arguments[0])
        places = [place for place, word in enumerate(words) if word in offsets]
        header = [KERNELS.index(call.name), 2, len(words), len(places), len(memory) // 8]
        header.append(PRODUCTS[call.precision])
        request = np.array([*header, *(offsets.get(word, word) for word in words), *places])
        driver.stdin.write(request.tobytes() + memory.tobytes())
        driver.stdin.flush()
        status, message = driver.stdout.read(8), driver.stdout.read(256)
        assert status == bytes(8), message.rstrip(b"\0")
        memory = np.frombuffer(driver.stdout.read(len(memory)), np.uint8)
        for address, each in storages.items():
            each[:] = memory[start_of[address] :][: len(each)]
        ran.add(call.name)

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        monkeypatch.setattr(NativeCall, "__call__", run)
        yield ran


@pytest.mark.parametrize(
    "case",
    [
        Case((3, 7, 9), layers="17,70p,5", steps=2),
        Case((1, 9, 6), layers="5p,6,7", window=3, norm="all"),
        Case((1, 9, 11), layers="3,4p,5p", rule="df-r", window=3),
        Case((3, 7, 9), 13, "17,7p,5", form="anchored", cells=3, block_size=(2, 1)),
        Case((18, 14, 14), 3, "5,6p", batch=14, steps=1, group_size=14, form="anchored"),
        Case((1, 5, 6), 6, "5,6p,7", negatives=5, window=3, more=(("cascade", (2, 2)),)),
    ],
    ids=["df-o", "dense", "df-r", "anchored", "feature maps in many tiles", "cascade"],
)
def test_the_kernels_give_the_reference_s_values(emulated, case):
    assert_agrees(case, "cpu")
    assert emulated == set(KERNELS[:4])


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_layer(emulated, name):
    assert_agrees(CASES[name], "cpu")
    assert emulated >= set(KERNELS[:4])


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_integer_products_give_the_reference_s_values(emulated, form):
    backend, cpu = Backend("cpu", "portable", "int16"), torch.device("cpu")
    errors = selfcheck.measure(backend, cpu, selfcheck.Variant(form))
    assert 1e-5 < max(errors.values()) < selfcheck.TOLERANCES["int16"]
    assert emulated == set(KERNELS[:4])


def test_the_muon_kernel_gives_the_orthogonal_direction(emulated):
    net, images, labels, _ = Case(layers="5,70").draw()
    engine = engine_for(net, "cpu", precision="int16", optimizer="muon", lr=1, muon_lr_scale=1)
    before = net.layers[1].weight.detach().clone()
    engine.step(images, labels, 3)
    expected = orthogonalise(engine.state.direction("layers.1.weight"))
    assert selfcheck.relative_error(before - net.layers[1].weight, expected) < 1e-4
    assert "muon" in emulated


def inner_loops(function):
    """The instructions of each of its loops that has no loop within."""
    command = ["aarch64-linux-gnu-objdump", "-dC", "--no-show-raw-insn", LIBRARY]
    bodies = subprocess.check_output(command, text=True).split("\n\n")
    for body in (each for each in bodies if function in each.partition("\n")[0]):
        code = {int(a, 16): text for a, text in re.findall(r"^ +(\w+):\t(.*)", body, re.MULTILINE)}
        jumps = ((re.match(r"(b\.|cb|tb)\S*\t.*?(\w+) <", text), end) for end, text in code.items())
        loops = [(int(m[2], 16), end) for m, end in jumps if m and int(m[2], 16) <= end]
        for start, end in loops:
            if not any(start <= a and b < end for a, b in loops):
                yield [code[address] for address in range(start, end + 4, 4)]


@pytest.mark.parametrize(("function", "sums"), [("multiply_block<", 80), ("correlate_line<", 24)])
def test_the_inner_loops_are_multiply_adds_and_do_not_spill(function, sums):
    loops = [
        (sum(line.startswith("fmla") for line in loop), loop) for loop in inner_loops(function)
    ]
    count, widest = max(loops)
    print(f"{function}: {count} of {len(widest)} instructions are fused multiply-adds")
    assert count == sums
    assert count / len(widest) > 2 / 3
    assert not [line for count, loop in loops if count for line in loop if "[sp" in line]
