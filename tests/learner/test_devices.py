"""An exported learner matches the host on AArch64 and on a bare Cortex-M4, both in QEMU."""

import os
import re
from functools import partial
from pathlib import Path

import pytest
import torch

import dfkernels
from bench.device.accuracy import KEYWORDS, TINY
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


def run_on_a_cortex_m(learner, samples, folder, ram, stack, *options):
    """Learns, saves and loads in so many bytes of RAM, the stack and the sample included."""
    learner.export(folder)
    built = build(folder, f"-DCMAKE_TOOLCHAIN_FILE={BOARD / 'toolchain.cmake'}", *options)
    flags = re.findall(r"-m[\w=-]+", (BOARD / "toolchain.cmake").read_text())
    flags += "-O2", "-nostartfiles", "--specs=nano.specs", "--specs=rdimon.specs", "-I", folder
    flags += (
        f"-Wl,--defsym=ram_bytes={ram},--defsym=stack_bytes={stack},--gc-sections,--wrap=df_learn",
        "-T",
        BOARD / "board.ld",
    )
    sources = BOARD / "board.c", folder / "example.c", built / "liblearner.a", "-lm"
    call("arm-none-eabi-gcc", *flags, *sources, "-o", program := folder / "program")
    qemu = "qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-icount", "shift=0"
    run = partial(call, *qemu, "-kernel", program, cwd=folder, timeout=120, input="")
    shown = assert_example_agrees(learner, samples, folder, lambda *_: run())
    text, data, rest = map(int, call("arm-none-eabi-size", program).split()[6:9])
    print(f"{shown}flash {text + data}, RAM {data + rest}")
    assert int(re.search(r"stack (\d+)", shown)[1]) < stack - 512


def test_every_layer_learns_in_256_kb_on_a_cortex_m(samples, tmp_path):
    net = Network((1, 28, 28), 10, **TINY, seed=0)
    before = [layer.weight.clone() for layer in net.layers]
    run_on_a_cortex_m(Learner(net), samples, tmp_path, 256_000, 12 << 10)
    assert not any(layer.weight.equal(old) for layer, old in zip(net.layers, before, strict=True))


def test_a_frozen_keyword_network_adds_a_class_in_64_kb_on_a_cortex_m(tmp_path):
    signals, labels = torch.randn(100, 32, 64), torch.arange(100) % 10
    known = signals[labels < 9], labels[labels < 9]
    net = dfkernels.train(known, **KEYWORDS, signal=True, epochs=1, progress=False).model
    learner = Learner(net, freeze=3, optimizer="sgd", spare_classes=1)
    samples = list(zip(signals[:20], labels[:20].tolist(), strict=True))
    run_on_a_cortex_m(learner, samples, tmp_path, 64_000, 8 << 10, "-DCMAKE_BUILD_TYPE=MinSizeRel")
    assert net.num_classes == 10
