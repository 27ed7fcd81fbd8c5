"""An exported learner builds with CMake alone, agrees with ``Learner``, and refuses bad input."""

import platform
import re
import shutil
from functools import partial
from pathlib import Path

import pytest

from dfkernels import Learner, Network, cli
from dfkernels.backends.cpu import library
from dfkernels.learner.source import Passes

from ..cases import same_bits
from .exported import assert_example_agrees, build, call
from .test_stream import SHAPE, network, state_of, stream

pytestmark = pytest.mark.skipif(not shutil.which("cmake"), reason="it needs CMake")
SANITIZE = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
NAME = 'a "b" \\ */ ??/ é\n'
PARENT = """cmake_minimum_required(VERSION 3.16)
project(mine C)
add_subdirectory(c)
add_executable(mine c/example.c)
target_link_libraries(mine learner -fsanitize=address,undefined)
"""
LEARNERS = {
    "replay": lambda: Learner(network(layers="5p,6,7k1"), replay=4, spare_classes=2, accumulate=3),
    "embedded": lambda: Learner(
        network("embedded", 2, "5,6p,6dw", False, mirror=True), spare_classes=2, accumulate=5
    ),
    "sgd": lambda: Learner(
        network(classes=4, layers="2dw,5k5s2,7fc"), optimizer="sgd", rule="df-r"
    ),
    "anchors": lambda: Learner(network(), freeze=3, spare_classes=["new"], accumulate=2),
    "new": lambda: Learner(network(classes=2, trained=False), spare_classes=2, accumulate=4),
}


def linked(folder, main, kernels, *flags):
    """Builds a program with another folder's kernels, which are the same and take long."""
    call("cc", *flags, "-I", folder, "-c", main, "-o", folder / "main.o")
    sources = folder / "main.o", folder / "learner.cpp", kernels / "liblearner.a"
    paths = "-I", folder / "kernels", "-o", folder / "program"
    call("c++", "-std=c++17", "-O1", "-Wall", "-Werror", *flags, *sources, *paths)
    return folder / "program"


def test_the_command_line_s_folder_builds_and_needs_no_runtime(tmp_path):
    network().save(tmp_path / "net.safetensors")
    flags = "--learner", "--replay", "3", "--accumulate", "2"
    assert cli.main(["export", str(tmp_path / "net.safetensors"), str(tmp_path / "c"), *flags]) == 0
    # A unity build takes half as long. The next test compiles the sources one by one.
    options = "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror", "-DCMAKE_UNITY_BUILD=ON"
    built = build(tmp_path / "c", *options)
    assert int(call("sh", "-c", 'ulimit -s 160 && "$0"', built / "example").split()[0]) > 300
    needed = call("nm", "--undefined-only", built / "liblearner.a")
    assert not re.findall(r"alloc|_Zn[wa]|thread|cxa|_Unwind|open|printf|GOMP", needed)
    learner = Learner(network(), replay=3, accumulate=2)
    assert_example_agrees(learner, stream(15), tmp_path, partial(call, built / "example"))
    for name, make in LEARNERS.items():
        (learner := make()).export(tmp_path / name)
        program = linked(tmp_path / name, tmp_path / name / "example.c", built)
        assert_example_agrees(learner, stream(34, 4), tmp_path, partial(call, program))


def test_the_small_kernels_agree_and_bad_input_is_refused_under_the_sanitizers(tmp_path):
    net = network(layers="5p,6", class_names=[NAME, "b", "c"])
    Learner(net, replay=4, spare_classes=2, accumulate=2).export(tmp_path / "c")
    Learner(network(layers="5,6p", class_names=[NAME, "b", "c"]), replay=4, spare_classes=2).save(
        tmp_path / "other"
    )
    (tmp_path / "CMakeLists.txt").write_text(PARENT)
    options = "-DLEARNER_SMALL=ON", f"-DCMAKE_CXX_FLAGS=-O0 {' '.join(SANITIZE)}"
    built = build(tmp_path, *options) / "c"
    flags = *SANITIZE, "-DDF_SMALL"
    abuse = linked(tmp_path / "c", Path(__file__).with_name("abuse.c"), built, *flags)
    assert (
        call(abuse, tmp_path / "other", encoding="utf-8", env={"ASAN_OPTIONS": "detect_leaks=0"})
        == NAME
    )
    for name in ("embedded", "sgd", "anchors"):
        learner = LEARNERS[name]()
        learner.learn(*stream(1)[0])
        learner.export(tmp_path / name)
        program = linked(tmp_path / name, tmp_path / name / "example.c", built, *flags)
        run = partial(call, program, env={"ASAN_OPTIONS": "detect_leaks=0"})
        assert_example_agrees(learner, stream(14, 4), tmp_path, run)


def test_make_builds_two_named_learners_into_one_program_that_loads_format_4(tmp_path):
    old = Path(__file__).parents[1] / "release" / "files" / "learner-v4.safetensors"
    (first := Learner.load(old)).export(tmp_path / "imu", name="imu")
    (second := LEARNERS["anchors"]()).export(tmp_path / "camera", name="camera")
    flags = "CPPFLAGS=-DDF_SMALL", "CXXFLAGS=-O0 -march=native"
    call("make", "-j2", "-C", tmp_path / "imu", *flags)
    call("make", "-C", tmp_path / "camera", "camera.o", *flags)
    paths = "-DDF_SMALL", "-I", tmp_path / "imu", "-I", tmp_path / "camera"
    parts = (
        Path(__file__).with_name("two.c"),
        tmp_path / "camera/camera.o",
        tmp_path / "imu/libimu.a",
    )
    call("cc", *paths, *parts, "-lm", "-o", tmp_path / "two")
    call(tmp_path / "two", old, tmp_path / "again", tmp_path / "weights")
    assert same_bits(
        state_of(Learner.load(tmp_path / "again"), tmp_path), state_of(first, tmp_path)
    )
    second.save(tmp_path / "expected", weights_only=True)
    assert (tmp_path / "weights").read_bytes() == (tmp_path / "expected").read_bytes()


@pytest.mark.parametrize("flags", [["-ffast-math"], ["-U__BYTE_ORDER__", "-D__BYTE_ORDER__=4321"]])
def test_a_build_that_would_be_wrong_is_stopped(flags, tmp_path):
    Learner(network()).export(tmp_path)
    with pytest.raises(AssertionError, match="#error"):
        call("c++", "-std=c++17", "-E", "-Ikernels", *flags, "learner.cpp", cwd=tmp_path)


@pytest.mark.skipif(
    platform.machine() != "x86_64" or "avx2" not in library.supported(), reason="no AVX2"
)
@pytest.mark.parametrize("form", ["embedded", "anchored"])
@pytest.mark.parametrize("layers", ["16p,32p,32", "70,130p,130dw,40k1,9fc", "20k5s2,20k1x3"])
def test_scratch_is_the_same_for_every_vector_width(form, layers):
    program = Learner(Network((3, 27, 22), 10, layers, form=form))._program  # noqa: SLF001
    portable, avx2 = (Passes(program, name, 16).scratch_bytes() for name in ("portable", "avx2"))
    assert portable == avx2


def test_the_manual_s_network_takes_under_a_mebibyte(tmp_path):
    Learner(Network((1, 28, 28), 10, "16p,32p,32", form="anchored")).export(tmp_path)
    usual, small = map(
        int, re.findall(r"LEARNER_BYTES (\d+)", (tmp_path / "learner.h").read_text())
    )
    assert small < usual < 1 << 20


def test_a_folder_that_holds_something_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="not empty"):
        Learner(Network(SHAPE, 2, "4")).export(tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["notes.txt"]
