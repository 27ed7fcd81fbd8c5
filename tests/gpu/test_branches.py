"""Executes the branches that only a CUDA device takes. `docs/gpu.md` lists them."""

import copy
import gc
import os
import signal
import subprocess
import sys
import weakref
from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch import nn

import dfkernels
from bench.gpu_report import timings
from bench.harness.workloads import Workload
from dfkernels import backends, device_copy, ops
from dfkernels.backends.operands import BAD_LABEL
from dfkernels.backends.triton.runtime import launch, targets
from dfkernels.cli import doctor
from dfkernels.data.splits import base
from dfkernels.engines import selfcheck
from dfkernels.engines.fused import faults
from dfkernels.engines.fused.engine import FusedEngine
from dfkernels.ops import layers, racing
from dfkernels.runner import job

from ..cases import Case, assert_close, engine_for, same_bits

CUDA = torch.device("cuda", 0)
TINY = Case((1, 4, 4), 3, "3p", batch=2)
QUIET = {"progress": False, "layers": "3p"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(ever predicted|mirror|batch norm sees)")


def noise(count):
    images = torch.randint(256, (count, 1, 5, 6), generator=torch.Generator().manual_seed(0))
    return images.byte(), torch.arange(count) % 3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(2), "same device"),
        (lambda x: x.numpy(), "can't convert"),
        (lambda x: (torch.cuda.set_sync_debug_mode("error"), x.sum().item()), "waits"),
        (lambda x: (torch.cuda.set_sync_debug_mode("error"), x.copy_(torch.ones(2))), "waits"),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_would(quick_gpu, mistake, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        mistake(torch.ones(2, device="cuda"))


def test_auto_takes_the_gpu_and_bfloat16_and_checks_them_once(gpu):
    gpu.compiles = False
    net, images, *_ = replace(TINY, form="anchored").draw()
    trainer = dfkernels.Trainer(net, precision="auto")
    assert (trainer.backend, trainer.backend_detail) == ("triton", "a stand-in H100")
    assert (net.layers[0].weight.device, len(gpu.graphs)) == (CUDA, 1)
    gpu.launches.clear()
    net.predict(images, precision="bf16")
    assert "wgrad" not in gpu.launches
    assert targets.target_of(CUDA) == replace(targets.TARGETS["sm_90"], name="a stand-in H100")


def test_an_amd_gpu_is_known_by_its_architecture(quick_gpu, monkeypatch):
    card = mock.Mock(gcnArchName="gfx942:sramecc+:xnack-", multi_processor_count=304)
    monkeypatch.setattr(torch.version, "hip", "7.0")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    assert targets.target_of(CUDA).arch == "gfx942"


def test_a_gpu_that_pytorch_cannot_use_is_left_with_a_warning(quick_gpu, monkeypatch):
    monkeypatch.setattr(torch, "ones", mock.Mock(side_effect=RuntimeError("no kernel image")))
    with pytest.warns(UserWarning, match="takes the CPU.*no kernel image"):
        assert backends.training_device("auto", torch.device("cpu")).type == "cpu"
    with pytest.raises(backends.BackendUnavailableError, match="no kernel image"):
        backends.training_device("triton", torch.device("cpu"))


def test_a_run_on_a_gpu_imports_no_interpreter():
    code = """
import sys, torch, dfkernels.cli, dfkernels.trainer, dfkernels.ops
from dfkernels.backends.triton import TritonKernels
from dfkernels.backends.triton.runtime.targets import TARGETS
TritonKernels(torch.device("cuda", 0), "bf16", TARGETS["sm_90"])
ours = [name for name in sys.modules if name.startswith("dfkernels")]
sys.exit([name for name in ours if "offline" in name] or 0)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_compiler_is_adjusted_for_a_launch_s_first_run_only(quick_gpu, monkeypatch):
    monkeypatch.setattr(launch, "safe_compiler", guard := mock.MagicMock())
    net, images, labels, _ = TINY.draw()
    trainer = dfkernels.Trainer(net, cuda_graph=False)
    trainer.step(images, labels), trainer.step(images, labels)
    assert 2 * guard.call_count == len(quick_gpu.launches)


@pytest.mark.parametrize(
    ("count", "given", "batch", "group", "lr"),
    [
        (34_000, {}, 128, 64, 8e-3),
        (34_000, {"form": "anchored"}, 128, 64, 3e-3),
        (34_000, {"lr": 1e-3, "group_size": 32}, 128, 32, 1e-3),
        (34_000, {"batch_size": 200}, 200, 16, 4e-3),
        (34_000, {"recipe": "embedded"}, 64, 64, 4e-3),
        (34_000, {"backend": "cpu"}, 16, 16, 4e-3),
        (33_000, {}, 16, 16, 4e-3),
        (1000, {"epochs": 100}, 128, 64, 8e-3),
    ],
    ids=str,
)
def test_the_defaults_of_a_gpu(quick_gpu, count, given, batch, group, lr, monkeypatch):
    quick_gpu.computes, seen = False, []

    def step(engine, images, labels, negatives):
        seen.append((len(labels), engine.options.group_size, engine.options.lr, engine.backend))
        raise InterruptedError

    monkeypatch.setattr(FusedEngine, "step", step)
    with pytest.raises(InterruptedError):
        dfkernels.train(noise(count), **QUIET, **given)
    assert seen[0][:3] == (batch, group, lr)
    assert seen[0][3] == backends.select(
        seen[0][3].name, "auto", torch.device("cpu") if "backend" in given else CUDA
    )


@pytest.mark.parametrize(
    "given",
    [{"crop": 2, "flip": True}, {"crop": 1, "crop_padding": "reflect", "flip": "alternate"}, {}],
    ids=str,
)
def test_a_graph_draws_the_batches_that_the_host_would(quick_gpu, given, monkeypatch):
    """The run with the data on the GPU is also stopped and resumed, in the middle of an epoch."""

    class Halt(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            if step == 5:
                os.kill(os.getpid(), signal.SIGINT)

    given, data = given | QUIET | {"form": "anchored", "batch_size": 3, "epochs": 2}, noise(11)
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(data, out="run", callbacks=[Halt()], **given)
    drawn = dfkernels.resume("run", data, progress=False)
    assert [graph.replays for graph in quick_gpu.graphs] == [3, 1]
    monkeypatch.setattr(base, "has_room", lambda *_: False)
    sent = dfkernels.train(data, **given)
    assert same_bits(drawn.model.state_dict(), sent.model.state_dict())
    assert drawn.history[1]["train_accuracy"] == sent.history[1]["train_accuracy"]


def test_a_warm_step_of_train_is_one_replay_and_no_upload(quick_gpu, monkeypatch):
    quick_gpu.computes, counts = False, []
    upload = mock.Mock(wraps=device_copy._start_upload)  # noqa: SLF001
    monkeypatch.setattr(device_copy, "_start_upload", upload)

    class Count(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            counts.append((len(quick_gpu.launches), upload.call_count))

    dfkernels.train(noise(160), epochs=1, ramp=0, crop=1, flip=True, callbacks=[Count()], **QUIET)
    assert counts[1] == counts[9]
    assert quick_gpu.graphs[0].replays == 9


def test_a_run_that_began_on_a_cpu_resumes_with_its_own_batch(quick_gpu):
    class Halt(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            os.kill(os.getpid(), signal.SIGINT)

    data, quick_gpu.computes = noise(34_000), False
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(data, out="run", backend="cpu", callbacks=[Halt()], **QUIET)
    with (
        mock.patch.object(FusedEngine, "step", side_effect=InterruptedError) as step,
        pytest.raises(InterruptedError),
    ):
        dfkernels.resume("run", data, backend="triton", progress=False)
    assert len(step.call_args.args[1]) == 16


def test_only_so_many_shapes_of_batch_get_a_graph_and_the_collector_rests(quick_gpu, monkeypatch):
    quick_gpu.computes, collecting, run = False, [], FusedEngine.run
    monkeypatch.setattr("dfkernels.engines.fused.cuda_graphs.MOST_GRAPHS", 2)
    monkeypatch.setattr(
        FusedEngine, "run", lambda *a, **k: (collecting.append(gc.isenabled()), run(*a, **k))[1]
    )
    trainer = dfkernels.Trainer(dfkernels.Network((1, 5, 6), 3, "3"))
    for count in (8, 8, 7, 7, 6, 6):
        trainer.step(*noise(count))
    assert collecting == [True, False, True, False, True, True]


def test_a_user_s_graph_keeps_its_workspace(quick_gpu):
    quick_gpu.computes = False
    net, images, labels, _ = (each.cuda() for each in Case().draw())
    engine = engine_for(net, "triton")
    engine.step(images, labels, 2)
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        engine.step(images, labels, 2)
    captured = weakref.ref(engine.space)
    engine.step(images.repeat(3, 1, 1, 1), labels.repeat(3), 3)
    outgrown = weakref.ref(engine.space)
    engine.moments(images, labels, 1)
    gc.collect()
    assert captured() is not None
    assert outgrown() is None


@pytest.mark.parametrize(
    ("what", "value", "message"),
    [("label", 4, "label"), ("label", -(2**40), "label"), ("pixel", torch.nan, "pixel")],
)
def test_kernels_check_a_batch_that_is_on_the_gpu_and_a_later_step_raises(
    quick_gpu, what, value, message
):
    net, images, labels, _ = (each.cuda() for each in TINY.draw())
    (labels if what == "label" else images).view(-1)[1] = value
    before = {name: tensor.clone() for name, tensor in net.state_dict().items()}
    trainer = dfkernels.Trainer(net)
    trainer.step(images, labels), trainer.step(images, labels)
    with pytest.raises(ValueError, match=message):
        trainer.step(images, labels)
    assert same_bits(net.state_dict(), before)


def test_ranks_meet_a_fault_at_the_same_step_however_soon_it_arrives(quick_gpu):
    state = engine_for(TINY.draw()[0], "triton").state
    watch = faults.FaultMonitor(state, window=2, in_step=True)
    watch.after_step()
    state.step_state.fault.fill_(BAD_LABEL)
    for _ in range(faults.LAG):
        watch.after_step()
    with pytest.raises(ValueError, match="a label was out of range"):
        watch.after_step()


@pytest.mark.parametrize(("ranks", "rank"), [(2, 1), (3, 0)])
def test_each_rank_takes_its_own_gpu_and_nccl(quick_gpu, ranks, rank, monkeypatch):
    place = {"WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks, "LOCAL_RANK": rank, "MASTER_ADDR": ""}
    for name, value in place.items():
        monkeypatch.setenv(name, str(value))
    start = mock.Mock(side_effect=InterruptedError)
    monkeypatch.setattr(torch.distributed, "init_process_group", start)
    with pytest.raises(InterruptedError if ranks == 2 else ValueError):
        job.join(None, "auto")
    assert start.call_args_list == [mock.call("cpu:gloo,cuda:nccl")] * (ranks == 2)
    assert torch.cuda.current_device() == rank


def blocks():
    torch.manual_seed(0)
    first = nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.Dropout(0.1)
    return [nn.Sequential(*first), nn.Sequential(nn.Conv2d(16, 16, 3, padding=1), nn.ReLU())]


@pytest.fixture
def any_layer(monkeypatch):
    """Has `accelerate` take even tiny layers, and overlook the stand-in as a tool that watches."""
    monkeypatch.setattr(layers, "LEAST_PRODUCTS", 0)
    monkeypatch.setattr(layers, "LEAST_TILES", 0)
    monkeypatch.setattr(layers, "is_watched", lambda: False)


@pytest.mark.usefixtures("any_layer")
def test_a_local_network_trains_in_bfloat16_and_seeds_the_gpu(quick_gpu, monkeypatch):
    monkeypatch.setattr(racing, "wins", lambda *_: True)
    seeds, generator, types = [], torch.cuda.default_generators[0], set()
    before = generator.initial_seed()
    net = dfkernels.LocalNetwork([each.cuda() for each in blocks()], (1, 5, 6), 3, form="anchored")

    def note(module, inputs, output):
        seeds.append(generator.initial_seed()), types.add((output.dtype, output.device))

    net.blocks[1].register_forward_hook(note)
    run = dfkernels.train(noise(8), model=net, epochs=1, batch_size=4, progress=False)
    assert (run.backend, types) == ("triton", {(torch.bfloat16, CUDA)})
    assert "wgrad" in quick_gpu.launches
    assert len({before, *seeds[:2]}) == 3
    assert generator.initial_seed() == before


@pytest.mark.usefixtures("any_layer")
def test_accelerate_races_a_layer_on_the_gpu_but_not_in_a_capture(quick_gpu, monkeypatch):
    monkeypatch.setattr(racing, "_won", {})
    monkeypatch.setattr(racing, "PASSES", 1)
    plain = blocks()[1].cuda()
    model = dfkernels.accelerate(copy.deepcopy(plain))
    x = torch.rand(2, 16, 3, 3).contiguous(memory_format=torch.channels_last).cuda()
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        model(x)
    assert not quick_gpu.launches
    assert_close({0: model(x)}, {0: plain(x)})
    assert {"forward", "dgrad", "wgrad"} <= set(quick_gpu.launches)
    assert ops.report(model, x)["0"].startswith("PyTorch")  # which beats the interpreter


def test_an_operation_follows_autocast_and_takes_a_tensor_that_is_not_aligned(quick_gpu):
    x = torch.rand(1 + 2 * 4 * 4 * 64, device="cuda").bfloat16()[1:].view(2, 4, 4, 64)
    x, weight = x.permute(0, 3, 1, 2), torch.rand(64, 64, 1, 1, device="cuda")
    with torch.autocast("cuda", torch.bfloat16):
        y = ops.conv2d(x, weight)
        assert torch.equal(ops.conv2d(x.float(), weight), y)
    assert_close({0: y}, {0: torch.conv2d(x.float(), weight)}, 1e-2)


def test_the_doctor_checks_each_gpu_in_both_precisions(quick_gpu, monkeypatch):
    monkeypatch.setattr(selfcheck, "measure", lambda *_: {"loss": 1e-3})
    report = doctor.examine()
    found = [(c["device"], c["precision"], not c["problem"]) for c in report["checks"][-4:]]
    assert found == [(f"cuda:{i}", p, p == "bf16") for i in (0, 1) for p in ("fp32", "bf16")]
    assert report["devices"]["cuda:1"] == "a stand-in H100"
    assert report["backend"].endswith("fails its self-check")


def test_the_report_times_kernels_runs_and_captured_rivals(quick_gpu, monkeypatch):
    quick_gpu.computes = False
    for name, value in {"GPU": True, "DEVICE": "cuda", "BACKEND": "triton", "STEPS": 1}.items():
        monkeypatch.setattr(timings, name, value)
    monkeypatch.setattr(timings, "precisions", lambda: ["bf16"])
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)  # so that it is put back
    for name in ("memory_allocated", "max_memory_allocated", "reset_peak_memory_stats"):
        monkeypatch.setattr(torch.cuda, name, lambda: 0)
    workload = Workload((1, 6, 6), "16p,16,16", 8)
    products = [line.split()[0] for line in timings.kernels(workload, 0)[1:]]
    assert sorted(products) == ["dgrad"] * 2 + ["forward"] * 2 + ["wgrad"] * 2
    assert "ms a step" in timings.whole_run(workload, 32)[0]
    quick_gpu.graphs.clear()
    assert len(timings.race(workload, False, 0)) == 4
    assert [graph.replays > 2 for graph in quick_gpu.graphs] == [True] * 4
