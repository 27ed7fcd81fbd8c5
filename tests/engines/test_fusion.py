"""A fused step is what it claims: few launches, no PyTorch arithmetic, no waiting, no growth."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import dfkernels
from dfkernels.backends.cpu.call import NativeCall
from dfkernels.backends.operands import MicroBatch
from dfkernels.engines.fused.workspace import Workspace
from dfkernels.method.architecture import make_architecture
from dfkernels.method.plan import Plan
from dfkernels.method.step_options import Options
from dfkernels.network import model_of

from ..cases import Case, engine_for

COPIES = {
    "copy_",
    "div_",
    "mean",
    "new_empty",
    "clone",
    "detach",
    "_local_scalar_dense",
    "is_pinned",
}


class Operators(TorchDispatchMode):
    """Records the PyTorch operators that are not mere views."""

    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if not operator.is_view:
            self.names[operator.overloadpacket.__name__] += 1
        return operator(*args, **(kwargs or {}))


def spy_on_launches(backend, monkeypatch):
    if backend == "triton":
        from dfkernels.backends.triton.runtime.launch import KernelLaunch as Launch
    else:
        Launch = NativeCall
    names, run = Counter(), Launch.__call__

    def call(launch):  # under the names that the C++ kernels have
        names[{"dgrad": "feedback", "wgrad": "update"}.get(launch.name, launch.name)] += 1
        run(launch)

    monkeypatch.setattr(Launch, "__call__", call)
    return names


@pytest.mark.parametrize("rule", ["df-o", "df-r"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_one_launch_of_each_kernel_a_layer_and_no_pytorch_arithmetic(
    fused, form, rule, monkeypatch
):
    net, images, labels, _ = Case(form=form).draw()
    trainer = dfkernels.Trainer(net, backend=fused, rule=rule)
    trainer.step(images, labels)
    launches = spy_on_launches(fused, monkeypatch)
    saved = []
    with Operators() as operators, torch.autograd.graph.saved_tensors_hooks(saved.append, id):
        result = trainer.step(images.requires_grad_(), labels)

    of_embedding = fused == "triton" and form == "embedded"
    assert [launches[name] for name in ("forward", "feedback", "update")] == [
        3,
        2 + of_embedding,
        3,
    ]
    checks, interpreter = {"amin", "amax", "aminmax"}, {"empty", "set_"}
    assert set(operators.names) <= COPIES | checks | interpreter
    assert not saved
    assert not result.loss.requires_grad
    assert all(parameter.grad is None for parameter in net.parameters())


def test_the_spy_sees_the_reference_s_convolutions():
    net, images, labels, _ = Case().draw()
    with Operators() as operators:
        dfkernels.Trainer(net, backend="reference").step(images, labels)
    assert {"convolution", "convolution_backward"} <= set(operators.names)


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_prediction_runs_on_the_kernels(fused, form, monkeypatch):
    net, images, *_ = Case(form=form).draw()
    launches = spy_on_launches(fused, monkeypatch)
    with Operators() as operators:
        net.predict(images, backend=fused)
    assert launches["forward"] == 3
    assert not any("conv" in name for name in operators.names)


def test_a_warm_cpu_step_allocates_only_its_result():
    net, images, labels, _ = Case(batch=40).draw()
    trainer = dfkernels.Trainer(net, backend="cpu")
    trainer.step(images, labels)
    with Operators() as operators:
        trainer.step(images, labels)
    assert operators.names["new_empty"] == 2
    assert not {"empty", "zeros", "clone"} & set(operators.names)


def test_a_warm_gpu_step_reads_nothing_back_and_allocates_only_its_result():
    """Tensors on the meta device have no values, so any read by the host would raise."""
    pytest.importorskip("triton")
    from dfkernels.engines.dry_run import Recorder
    from dfkernels.engines.fused.engine import FusedEngine

    net, images, labels, _ = (item.to("meta") for item in Case().draw())
    recorder = Recorder("triton", "sm_80", "fp16")
    engine, launches = FusedEngine(model_of(net), Options(), recorder), recorder.launches
    engine.run(images, labels, 3, apply=True)  # what a graph captures
    first, launches[:] = list(launches), []
    with Operators() as operators:
        engine.run(images, labels, 3, apply=True)
    assert operators.names == {"new_empty": 2, "copy_": 4, "mean": 1}
    assert launches == first  # the same launches with the same arguments: a graph can replay them


@pytest.mark.parametrize(("form", "block_size"), [("embedded", 1), ("anchored", 4)])
def test_activation_memory_does_not_grow_with_depth(form, block_size):
    def size(depth):
        layers, micro_batch = (
            ",".join(["16"] * depth),
            MicroBatch(16, 10 if form == "embedded" else 1, 16, 1),
        )
        architecture = make_architecture((3, 32, 32), 10, layers, form, block_size=block_size)
        space = Workspace(Plan(architecture, Options()), micro_batch, torch.float32, "meta")
        return space.arena.memory.nbytes

    assert size(12) == pytest.approx(size(48), rel=0.01)  # each block's goodness is kept


def test_activation_memory_does_not_grow_with_the_batch():
    def images_held(batch):
        net, images, labels, _ = Case((1, 28, 28), 10, "16,16", batch).draw()
        engine = engine_for(net, "cpu")
        engine.step(images, labels, 9)
        return engine.space.largest.images

    assert images_held(128) == images_held(1280) < 128
