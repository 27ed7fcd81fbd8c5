"""Times forward, feedback, update and the whole step, beside PyTorch.

    pytest bench                            # the Triton kernels if there is a GPU, or else `cpu`
    pytest bench -k "step and small"

Each group's table gives the ratios. Nothing here passes or fails on time. The interpreter is never
timed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Final

import pytest
import torch

import dfkernels
from dfkernels import backends
from dfkernels.engines.fused.binding import OperandBinder

from ..baselines import distance_forward
from ..harness.timing import Work, keep_freed_memory
from ..harness.workloads import WORKLOADS, Workload

GPU: Final = torch.cuda.is_available()
DEVICE, BACKEND = ("cuda", "triton") if GPU else ("cpu", "cpu")
PRECISIONS: Final = ["fp32", "bf16"] if GPU and torch.cuda.is_bf16_supported(False) else ["fp32"]
CONTENDERS: Final = ["dfkernels", "eager", "compiled"]
KERNELS: Final = ["forward", "feedback", "update"]
LAYERS: Final = [("small", 2), ("paper", 3), ("paper", 6)]


@pytest.fixture(autouse=True, scope="module")
def _fair_to_pytorch() -> None:
    keep_freed_memory()
    torch.backends.cudnn.benchmark = True
    torch.backends.cudnn.allow_tf32 = False  # "fp32" means it on both sides


def measure(benchmark: Any, group: str, work: Work) -> None:
    def finished() -> None:
        work()
        if GPU:
            torch.cuda.synchronize()

    benchmark.group = f"{group}, on {BACKEND}"
    for _ in range(2):  # compiles, tunes and allocates
        finished()
    benchmark(finished)


def warm_trainer(workload: Workload, precision: str) -> tuple[dfkernels.Trainer, list[Any]]:
    trainer = workload.trainer(BACKEND, precision=precision)
    batch = [tensor.to(DEVICE) for tensor in workload.data()]
    trainer.step(*batch)
    return trainer, batch


def our_kernel(workload: Workload, index: int, kernel: str, precision: str) -> Work:
    """Runs the schedule as far as that kernel, so that its inputs are real."""
    engine = workload.engine(backends.select(BACKEND, precision, torch.device(DEVICE)), DEVICE)
    images, labels = workload.data()
    engine.step(images, labels, workload.negatives)
    assert engine.space is not None
    micro_batch = engine.space.largest
    assert micro_batch.images == workload.batch
    buffers = engine.buffers[micro_batch, 0]
    for launch in engine.launches["prepare", buffers, 0, True]:
        launch()
    binder = OperandBinder(engine.plan, engine.state, buffers, micro_batch.images, False, True)
    for action in engine.plan:
        launches = engine.kernels.launches(binder.of(action))
        if action.kind == kernel and engine.plan.source(action) == index:
            break
        for launch in launches:
            launch()
    return lambda: [launch() for launch in launches]


def pytorch_kernel(
    workload: Workload, index: int, kernel: str, precision: str, compiled: bool
) -> Work:
    net = workload.network().to(DEVICE, memory_format=torch.channels_last)  # type: ignore[call-overload]
    layer, shape, images = net.layers[index], net.architecture.layers[index], workload.batch
    size = 10 * images, shape.in_channels, shape.height, shape.width
    x = torch.rand(size, device=DEVICE).contiguous(memory_format=torch.channels_last)
    x = x.to(torch.bfloat16 if precision == "bf16" else torch.float32)
    x.requires_grad_(kernel == "feedback"), layer.requires_grad_(kernel == "update")
    loss: Callable[..., torch.Tensor] = distance_forward.layer_loss
    if compiled:
        torch.compiler.reset()
        torch._functorch.config.donated_buffer = False  # the graph is used again and again
        loss = torch.compile(loss, dynamic=False)
    autocast = torch.autocast(DEVICE, torch.bfloat16, enabled=precision == "bf16")
    forward = partial(autocast(loss), x, layer.weight, layer.bias, layer.pool, images)
    if kernel == "forward":
        return forward
    result = forward()
    if kernel == "feedback":
        return lambda: torch.autograd.grad(result, x, retain_graph=True)
    # Adam steps copies, since the graph holds on to the weights.
    weights = list(layer.parameters())
    copies = [weight.detach().clone() for weight in weights]
    optimiser = torch.optim.Adam(copies, fused=True)

    def update() -> None:
        gradients = torch.autograd.grad(result, weights, retain_graph=True)
        for copy, gradient in zip(copies, gradients, strict=True):
            copy.grad = gradient
        optimiser.step()

    return update


@pytest.mark.parametrize("contender", CONTENDERS)
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("name", "index"), LAYERS)
def test_kernel(
    benchmark: Any, name: str, index: int, kernel: str, precision: str, contender: str
) -> None:
    workload = WORKLOADS[name] if GPU else replace(WORKLOADS[name], batch=16)  # one micro-batch
    if contender == "dfkernels":
        work = our_kernel(workload, index, kernel, precision)
    else:
        work = pytorch_kernel(workload, index, kernel, precision, contender == "compiled")
    measure(benchmark, f"{name} layer {index}, {kernel}, {precision}", work)


@pytest.mark.parametrize("contender", [*CONTENDERS, *["captured"] * GPU])
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", ["small", "paper"])
def test_step(benchmark: Any, name: str, precision: str, contender: str) -> None:
    trainer, batch = warm_trainer(WORKLOADS[name], precision)
    work: Work = partial(trainer.step, *batch)
    if contender == "captured":  # ours, replayed from a CUDA graph
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            work()
        work = graph.replay
    elif contender != "dfkernels":
        options = {"compiled": contender == "compiled", "bfloat16": precision == "bf16"}
        work = partial(distance_forward.DistanceForward(trainer.net, **options).step, *batch)
    measure(benchmark, f"{name}, step, {precision}", work)
    assert trainer.step(*batch).loss.isfinite().all()
