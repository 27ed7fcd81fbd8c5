"""What can be shown of the GPU path without a GPU."""

import contextlib
import dataclasses
import gc
import os
import re
import weakref
from unittest import mock

import pytest
import torch

pytest.importorskip("triton")
import dfkernels
from bench import gpu_compile, traffic
from bench.harness.recording import record
from bench.harness.workloads import WORKLOADS, Workload
from bench.models import gpu
from dfkernels import backends
from dfkernels.backends import Backend, BackendUnavailableError
from dfkernels.backends.triton import compiler, launch, machine_code, targets, update
from dfkernels.backends.triton.machine_code import SpecialisedKernel, inspect
from dfkernels.backends.triton.targets import TARGETS
from dfkernels.engines import selfcheck
from dfkernels.engines.fused import cuda_graphs
from dfkernels.engines.fused.engine import FusedEngine

from ...cases import Case, engine_for, same_bits

A100 = TARGETS["sm_80"]


@pytest.fixture(scope="module")
def compiled():
    launches = record(WORKLOADS["small"], A100, "bf16")
    chosen = next(each for each in launches if each.name == "feedback")
    return chosen, SpecialisedKernel(chosen).compile()


def test_the_last_block_reduction_compiles_to_an_acquire_release_between_barriers(compiled):
    code = re.findall(
        r"bar\.sync|atom\.global\S+|ld\.global\.cg|st\.global", compiled[1].asm["ptx"]
    )
    (atomic,) = (index for index, word in enumerate(code) if word.startswith("atom"))
    assert {"gpu", "acq_rel"} <= set(code[atomic].split("."))
    assert code[atomic - 1] == code[atomic + 1] == "bar.sync"
    assert "ld.global.cg" in code[atomic:]


def test_the_report_notices_each_kind_of_miss(compiled):
    job, report = gpu_compile.Job("", compiled[0], A100, "bf16", True), inspect(compiled[1], A100)
    assert (report.matrix, report.load_bits, report.pipelined) == ("mma.sync", 128, True)
    assert not gpu_compile.misses(job, report)
    for change in ({"shared": 1 << 20}, {"matrix": ""}, {"spilled": 8}, {"hazards": ["one"]}):
        assert len(gpu_compile.misses(job, dataclasses.replace(report, **change))) == 1


def test_offsets_past_two_to_the_31():
    """Runs the last tile of a micro-batch that holds more than 2^31 values, and touches no more
    than the pages under it."""
    from triton.runtime.interpreter import interpreter_builder

    from dfkernels.backends.operands import Epilogue, Forward, Input, MicroBatch
    from dfkernels.backends.triton import TritonKernels

    net = dfkernels.Network((1, 16, 16), 2, "16,16", seed=0)
    shape, layer, images = net.architecture.layers[1], net.layers[1], 2**19 + 1
    try:
        x, h = (torch.empty(images, 1, 16, 16, 16, dtype=torch.float16) for _ in range(2))
    except RuntimeError:
        pytest.skip("the system will not reserve 8 GB of address space")
    x[-1], x[0] = torch.rand(1, 16, 16, 16), 0
    statistics, goodness = torch.zeros(images, 3, 16), torch.zeros(images, 1)
    statistics[-1, 1] = 1
    kernels = TritonKernels([(shape, layer.weight)], x.device, "fp16")
    kernels.begin(None)[0]()
    op = Forward(
        shape,
        MicroBatch(images, 1, 1, 1),
        Input(x, statistics),
        layer.weight,
        h,
        Epilogue(layer.bias, True, goodness=goodness),
    )
    first, tuned = kernels.launches(op)
    whole = tuned.build(dataclasses.replace(tuned.tiles[0], m=256))
    assert whole.programs == images
    for each in (first, whole):
        last = property(lambda _, each=each: (each.programs - 1, 0, 0), lambda *_: None)
        with mock.patch.object(type(interpreter_builder), "grid_idx", last, create=True):
            dataclasses.replace(each, programs=1)()
    expected = torch.conv2d(
        x[-1].permute(0, 3, 1, 2).float(), layer.weight, layer.bias, padding=1
    ).relu()
    assert selfcheck.relative_error(h[-1].permute(0, 3, 1, 2), expected) < 2e-3
    assert float(goodness[-1]) == pytest.approx(float(expected.detach().square().mean()), rel=2e-3)


def test_counts_that_do_not_fit_32_bits_are_refused():
    with pytest.raises(ValueError, match="2 to 512, 2048x2048 has too many values in one row"):
        record(Workload((1, 2048, 2048), "512", 1), A100, "fp16")


def test_late_layers_fill_a_large_gpu():
    launches = [each for each in record(WORKLOADS["paper"], A100, "bf16") if each.tile]
    assert min(each.programs for each in launches) >= A100.processors


def test_splits_stay_bounded_with_many_groups():
    launches = record(Workload((1, 8, 8), "64,64", 1024), A100, "bf16", group_size=1)
    most = update.MOST_ROUNDS * update.ROUND_VALUES // 64
    assert all(each.arguments["splits"] <= most for each in launches if each.name == "update")


def test_a_launch_goes_to_the_gpu_that_holds_its_tensors(monkeypatch):
    current, events = [None], []

    @contextlib.contextmanager
    def device(which):
        current[0] = which
        yield
        current[0] = None

    monkeypatch.setattr(torch.cuda, "device", device)
    kernel = {(3,): lambda **_: events.append(current[0])}
    launch.KernelLaunch(kernel, None, 3, None, {}, torch.device("cuda", 1), launch.run)()
    assert events == [torch.device("cuda", 1)]


@pytest.mark.parametrize(
    ("what", "value", "message"),
    [("label", 4, "label"), ("label", -(2**40), "label"), ("pixel", torch.nan, "pixel")],
)
def test_the_first_kernel_checks_what_the_host_did_not(what, value, message, monkeypatch):
    monkeypatch.setattr(dfkernels.Trainer, "_host_checks", lambda *_: False)
    net, images, labels, _ = Case(layers="5").draw()
    (labels if what == "label" else images).view(-1)[3] = value
    before = {name: tensor.clone() for name, tensor in net.state_dict().items()}
    trainer = dfkernels.Trainer(net, backend="triton")
    with pytest.raises(ValueError, match=message):
        trainer.step(images, labels), trainer.synchronize()
    assert same_bits(net.state_dict(), before)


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


def test_an_embedded_step_takes_a_quarter_of_the_bytes_and_a_fifth_of_the_launches():
    ours, eager = traffic.count_fused(WORKLOADS["small"]), traffic.count_eager(WORKLOADS["small"])
    assert 0 < ours.launches <= eager.launches / 5
    assert 0 < ours.bytes <= eager.bytes / 4


def test_triton_s_own_launch_finds_what_was_compiled_without_a_gpu(compiled, monkeypatch):
    from triton.runtime import driver

    recorded, kernel = compiled
    stand_in = mock.Mock(get_current_target=lambda: SpecialisedKernel(recorded).gpu)
    monkeypatch.setattr(driver, "_active", stand_in)
    theirs = recorded.kernel.run(grid=(1,), warmup=True, **recorded.arguments, **recorded.options)
    assert theirs.hash == kernel.hash


def test_the_update_s_inner_loop_is_mostly_matrix_work():
    launches = record(WORKLOADS["paper"], A100, "bf16")
    chosen = next(
        each for each in launches if each.name == "update" and each.op.geometry.index == 4
    )
    report = inspect(SpecialisedKernel(chosen).compile(), A100)
    assert 0 < report.loop_instructions <= 5 * report.loop_matrix_instructions


@pytest.mark.parametrize(
    ("name", "options", "matrix"),
    [("forward", {}, "wgmma"), ("feedback", {"rule": "df-r", "feedback": "sign"}, "mma.sync")],
)
def test_a_faulty_assembler_is_kept_only_from_what_it_gets_wrong(
    name, options, matrix, monkeypatch
):
    hopper = TARGETS["sm_90"]
    for module in (compiler, machine_code):
        monkeypatch.setattr(module, "assembler_is_faulty", lambda _: True)
    launches = record(Workload((1, 8, 8), "64,64", 4), hopper, "bf16", **options)
    wide = [each for each in launches if each.name == name and each.op.geometry.index == 1]
    with (chosen := SpecialisedKernel(wide[0])).guard():
        report = inspect(chosen.compile(), hopper)
    assert (report.matrix, report.hazards) == (matrix, [])
    assert "DISABLE_MMA_V3" not in os.environ
    exposed = "HGMMA.64x64x16.F32.BF16 R24, R4, gdesc[UR4], R24; VIADD.16x2 R4, R4, 0x0"
    assert len(machine_code.hazards(exposed, hopper)) == 2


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


def test_a_user_s_graph_keeps_its_workspace(monkeypatch):
    net, images, labels, _ = Case().draw()
    engine = engine_for(net, "cpu")
    engine.step(images, labels, 2)
    with monkeypatch.context() as patch:
        patch.setattr("dfkernels.engines.fused.engine.is_capturing", lambda _: True)
        engine.step(images, labels, 2)
    captured = weakref.ref(engine.space)
    engine.step(images.repeat(3, 1, 1, 1), labels.repeat(3), 3)
    outgrown = weakref.ref(engine.space)
    engine.moments(images, labels, 1)
    gc.collect()
    assert captured() is not None
    assert outgrown() is None


def test_the_compiler_is_adjusted_for_a_launch_s_first_run_only(monkeypatch):
    entered = []
    monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(
        launch, "safe_compiler", lambda *_: contextlib.nullcontext(entered.append(1))
    )
    each = launch.KernelLaunch({(1,): dict}, None, 1, None, {}, torch.device("cuda"), launch.run)
    each(), each()
    assert entered == [1]


def test_the_garbage_collector_rests_during_a_capture(monkeypatch):
    for name in ("CUDAGraph", "Stream", "graph", "device"):
        monkeypatch.setattr(torch.cuda, name, mock.MagicMock())
    assert cuda_graphs.capture(lambda *_: gc.isenabled(), torch.zeros(1), None).result is False
    assert gc.isenabled()


def test_the_model_names_each_bound_and_counts_the_last_wave(compiled):
    recorded, report = compiled[0], inspect(compiled[1], A100)
    full, over = (
        gpu.estimate(dataclasses.replace(recorded, programs=count), report, gpu.GPUS["A100"])
        for count in (108, 109)
    )
    tile = recorded.tile
    assert full.matrix == pytest.approx(108 * 2 * tile.m * tile.n * 9 * 32 / 312e12)
    assert over.matrix == pytest.approx(2 * full.matrix)
    assert dataclasses.replace(full, memory=1.0).bound == "memory"
    assert dataclasses.replace(full, issue=1.0).bound == "issue"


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
