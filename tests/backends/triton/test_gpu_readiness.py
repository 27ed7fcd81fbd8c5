"""What can be shown of the GPU path without a GPU."""

import dataclasses
import os
import re
from unittest import mock

import pytest
import torch

pytest.importorskip("triton")
from triton.runtime.interpreter import interpreter_builder

import dfkernels
from bench import gpu_compile
from bench.harness.recording import record
from bench.harness.workloads import WORKLOADS, Workload
from dfkernels import backends
from dfkernels.backends import Backend, BackendUnavailableError
from dfkernels.backends.operands import Epilogue, Forward, Input, MicroBatch
from dfkernels.backends.triton import TritonKernels
from dfkernels.backends.triton.blocks.signature import Written
from dfkernels.backends.triton.offline import machine_code
from dfkernels.backends.triton.offline.machine_code import SpecialisedKernel, inspect
from dfkernels.backends.triton.runtime import compiler, targets, tiles
from dfkernels.backends.triton.runtime.targets import TARGETS
from dfkernels.engines import selfcheck
from dfkernels.engines.fused.engine import FusedEngine

from ...cases import Case, engine_for, same_bits

A100 = TARGETS["sm_80"]


@pytest.fixture(scope="module")
def compiled():
    launches = record(WORKLOADS["small"], A100, "bf16")
    chosen = next(each for each in launches if each.name == "dgrad")
    return chosen, SpecialisedKernel(chosen).compile()


def test_the_report_notices_each_kind_of_miss(compiled):
    job, report = gpu_compile.Job("", compiled[0], A100, "bf16"), inspect(compiled[1], A100)
    assert (report.matrix, report.load_bits, report.pipelined) == ("mma.sync", 128, True)
    assert not gpu_compile.misses(job, report)
    for change in ({"shared": 1 << 20}, {"matrix": ""}, {"spilled": 8}, {"hazards": ["one"]}):
        assert len(gpu_compile.misses(job, dataclasses.replace(report, **change))) == 1


@pytest.mark.parametrize("precision", ["fp16", "bf16"], ids=["normalised", "folded"])
def test_offsets_past_two_to_the_31(precision):
    """Runs the last tile of a micro-batch that holds more than 2^31 values, and touches no more
    than the pages under it."""
    net = dfkernels.Network((1, 16, 16), 2, "16,16", seed=0)
    shape, layer, images = net.architecture.layers[1], net.layers[1], 2**19 + 1
    try:
        x, h = (
            torch.empty(images, 1, 16, 16, 16, dtype=targets.DTYPES[precision]) for _ in range(2)
        )
    except RuntimeError:
        pytest.skip("the system will not reserve 8 GB of address space")
    x[-1], x[0] = torch.rand(1, 16, 16, 16), 0
    statistics, goodness = torch.zeros(images, 3, 16), torch.zeros(images, 1)
    statistics[-1, 1] = 1
    kernels = TritonKernels(x.device, precision)
    op = Forward(
        shape,
        MicroBatch(images, 1, 1, 1),
        Input(x, statistics),
        layer.weight,
        h,
        Epilogue(layer.bias, True, goodness=goodness),
    )
    for each in kernels.launches(op):
        count = 256 if each.tile and each.tile.down == 1 else 1  # that cover the last row
        for program in range(each.programs)[-count:]:
            place = property(lambda _, program=program: (program, 0, 0), lambda *_: None)
            with mock.patch.object(type(interpreter_builder), "grid_idx", place, create=True):
                dataclasses.replace(each, programs=1)()
    expected = torch.conv2d(
        x[-1].permute(0, 3, 1, 2).float(), layer.weight, layer.bias, padding=1
    ).relu()
    limit = 2e-3 if precision == "fp16" else 8 * 2e-3  # which has three bits fewer
    assert selfcheck.relative_error(h[-1].permute(0, 3, 1, 2), expected) < limit
    assert float(goodness[-1]) == pytest.approx(float(expected.detach().square().mean()), rel=limit)


def test_counts_that_do_not_fit_32_bits_are_refused():
    with pytest.raises(ValueError, match="2 to 512, 2048x2048 has too many values in one row"):
        record(Workload((1, 2048, 2048), "512", 1), A100, "fp16")


def test_late_layers_fill_a_large_gpu():
    launches = record(WORKLOADS["big"], TARGETS["sm_90"], "bf16", group_size=64)
    assert min(each.programs for each in launches if each.tile) >= 0.8 * 132  # as the timed loops


@pytest.mark.parametrize(
    ("rows", "pool", "box"),
    [(640, 1, (1, 1, 128)), (640, 2, (2, 2, 32)), (64, 1, (1, 2, 64)), (1, 1, (8, 16, 1))],
)
def test_a_tile_widens_over_pixels_only_for_a_pool_or_for_want_of_rows(rows, pool, box):
    assert tiles.box_for(128, rows, tiles.Map(16, 16, 64), (pool, pool)) == box


def test_the_first_layer_convolves_each_image_and_each_label_once():
    launches = record(WORKLOADS["big"], A100, "bf16", group_size=64)
    (first,) = [x for x in launches if x.name == "forward" and x.op.geometry.index == 0]
    assert first.arguments["images"] * first.arguments["rows"] == 128 + 2 * 10


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_memory_does_not_grow_with_depth(form):
    def size(depth):
        workload = Workload((3, 32, 32), ",".join(["64"] * depth), 64, form=form)
        launches = record(workload, TARGETS["sm_90"], "bf16", group_size=64)
        stored = {id(x.untyped_storage()): x for each in launches for x in each.tensors(Written)}
        return sum(
            x.untyped_storage().nbytes()
            for x in stored.values()
            if x.untyped_storage().nbytes() > 1 << 20
        )

    assert size(8) == pytest.approx(size(32), rel=0.01)


def test_steps_queued_behind_a_fault_change_nothing():
    net, images, labels, _ = Case(layers="3,3,3").draw()
    net.layers[2].weight.data.fill_(1e30)
    before = {name: tensor.clone() for name, tensor in net.state_dict().items()}
    engine = engine_for(net, "triton")
    for _ in range(2):  # as on a GPU, where the host runs ahead
        engine.run(images, labels, 3, apply=True)
    with pytest.raises(FloatingPointError, match="layer 2"):
        engine.synchronize()
    assert same_bits(net.state_dict(), before)
    assert int(engine.state.step_state.step) == 0


def test_the_first_use_check_passes_once_and_stops_wrong_kernels(monkeypatch):
    monkeypatch.setattr(selfcheck, "_passed", set())
    cpu, good = torch.device("cpu"), Backend("triton", "interpreter", "fp16")
    selfcheck.check_on_first_use(good, cpu, selfcheck.Variant("anchored", "muon"))
    right = FusedEngine.gradients
    monkeypatch.setattr(FusedEngine, "gradients", lambda *a: {k: -v for k, v in right(*a).items()})
    selfcheck.check_on_first_use(good, cpu, selfcheck.Variant("anchored", "muon"))
    with pytest.raises(BackendUnavailableError, match=r"self-check.*is off by.*dfkernels doctor"):
        selfcheck.check_on_first_use(Backend("cpu", "portable"), cpu, selfcheck.Variant("embedded"))


@pytest.mark.parametrize(("precision", "matrix"), [("bf16", "wgmma"), ("tf32", "mma.sync")])
def test_a_faulty_assembler_is_kept_only_from_what_it_gets_wrong(precision, matrix, monkeypatch):
    hopper = TARGETS["sm_90"]
    for module in (compiler, machine_code):
        monkeypatch.setattr(module, "assembler_is_faulty", lambda _: True)
    launches = record(Workload((1, 8, 8), "64,64", 4), hopper, precision)
    wide = [each for each in launches if each.name == "wgrad" and each.op.geometry.index == 1]
    with (chosen := SpecialisedKernel(wide[0])).guard():
        report = inspect(chosen.compile(), hopper)
    assert (report.matrix, report.hazards) == (matrix, [])
    assert "DISABLE_MMA_V3" not in os.environ
    exposed = "HGMMA.64x64x16.F32.BF16 R24, R4, gdesc[UR4], R24; VIADD.16x2 R4, R4, 0x0"
    assert len(machine_code.hazards(exposed, hopper)) == 2


@pytest.mark.parametrize("before", [{}, {"DISABLE_MMA_V3": "0"}])
def test_the_guard_leaves_the_rest_of_the_environment_to_other_threads(before, monkeypatch):
    monkeypatch.setattr(compiler, "assembler_is_faulty", lambda _: True)
    monkeypatch.setattr(os, "environ", dict(before))
    with compiler.safe_compiler(TARGETS["sm_90"], from_registers=True):
        assert os.environ["DISABLE_MMA_V3"] == "1"
        os.environ["SET_MEANWHILE"] = "1"
    assert os.environ == before | {"SET_MEANWHILE": "1"}


def test_a_packed_addition_is_rewritten_to_the_same_sums():
    ptx = compiler._without_packed_additions(str, "add.s16x2 \t%r3, %r1, %r2;")  # noqa: SLF001
    registers = {"%r1": 0x7FFF_FFFE, "%r2": 0x0003_0005, "0xffff0000": 0xFFFF0000}
    rules = {
        "add": int.__add__,
        "and": int.__and__,
        "prmt": lambda a, b: a & 0xFFFF | b >> 16 << 16,
    }
    for name, to, *operands in re.findall(r"(\w+)\.\w32 (\S+), (\S+), ([^,;]+)[,;]", ptx):
        registers[to] = rules[name](*map(registers.get, operands))
    assert registers["%r3"] == 0x8002_0003  # no carry crosses the halves


def test_the_doctor_survives_a_driver_that_does_not_load(monkeypatch):
    from dfkernels.cli import doctor

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", mock.Mock(side_effect=RuntimeError("gone")))
    monkeypatch.setattr(backends, "training_device", lambda *_: torch.device("cuda", 0))
    monkeypatch.setattr(targets, "target_of", mock.Mock(side_effect=AssertionError("no libcuda")))
    monkeypatch.setattr(selfcheck, "measure", mock.Mock(side_effect=AssertionError("no libcuda")))
    report = doctor.examine()
    assert re.match(r"none: Triton cannot load the driver.*no libcuda", report["backend"])
    assert not report["ok"]
