"""An exported learner matches the host on AArch64 and on a bare Cortex-M4, both in QEMU."""

import os
import re
from functools import partial
from pathlib import Path

import pytest

from bench.device.accuracy import TINY
from dfkernels import Learner, Network
from dfkernels.data import open_data

from .exported import assert_example_agrees, build, call

pytestmark = pytest.mark.skipif(not os.environ.get("DFKERNELS_DEVICES"), reason="run .ci/device")
BOARD = Path(__file__).with_name("cortex_m")


@pytest.fixture
def samples():
    images, labels = open_data("fashion-mnist-sample")[0].sample()
    return list(zip(images[:32] / 255, labels[:32].tolist(), strict=True))


def test_on_aarch64_linux(samples, tmp_path):
    net = Network((1, 28, 28), 10, "16,32p,32k1,32dw", form="anchored", seed=0)
    (learner := Learner(net, replay=8)).export(tmp_path)
    system = "-DCMAKE_SYSTEM_NAME=Linux", "-DCMAKE_SYSTEM_PROCESSOR=aarch64"
    tools = "-DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc", "-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++"
    command = (
        "qemu-aarch64",
        "-L",
        "/usr/aarch64-linux-gnu",
        build(tmp_path, *system, *tools) / "example",
    )
    assert_example_agrees(learner, samples, tmp_path, partial(call, *command))


def test_every_layer_learns_in_256_kb_on_a_cortex_m(samples, tmp_path):
    net = Network((1, 28, 28), 10, **TINY, seed=0)
    before = [layer.weight.clone() for layer in net.layers]
    (learner := Learner(net)).export(tmp_path)
    built = build(tmp_path, f"-DCMAKE_TOOLCHAIN_FILE={BOARD / 'toolchain.cmake'}")
    flags = re.findall(r"-m[\w=-]+", (BOARD / "toolchain.cmake").read_text())
    flags += "-O2", "-DDF_SMALL", "-nostartfiles", "--specs=nano.specs", "--specs=rdimon.specs"
    flags += "-T", BOARD / "board.ld", "-Wl,--gc-sections,--wrap=df_learn", "-I", tmp_path
    sources = BOARD / "board.c", tmp_path / "example.c", built / "liblearner.a", "-lm"
    call("arm-none-eabi-gcc", *flags, *sources, "-o", program := tmp_path / "program")
    qemu = "qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-icount", "shift=0"
    run = partial(call, *qemu, "-kernel", program, cwd=tmp_path, timeout=120, input="")
    shown = assert_example_agrees(learner, samples, tmp_path, lambda *_: run())
    assert not any(layer.weight.equal(old) for layer, old in zip(net.layers, before, strict=True))
    text, data, rest = map(int, call("arm-none-eabi-size", program).split()[6:9])
    print(f"{shown}flash {text + data}, RAM {data + rest}")
    assert int(re.search(r"stack (\d+)", shown)[1]) < 12 << 10
