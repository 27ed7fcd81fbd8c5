"""Lists the report's checks. Each part of the report is a function that returns its lines."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing.connection import Connection
from typing import Any, Final

import torch
from torch import Tensor

import dfkernels
from dfkernels import backends, ops
from dfkernels.backends.cpu import library
from dfkernels.cli import doctor
from dfkernels.engines import selfcheck
from dfkernels.method.architecture import FORMS
from dfkernels.method.draws import draw_wrong_labels

from ..harness.workloads import WORKLOADS, Workload

GPU: Final = torch.cuda.is_available()
INTERPRETED: Final = not GPU and library.why_unavailable() is not None
DEVICE, BACKEND = "cuda" if GPU else "cpu", "triton" if GPU or INTERPRETED else "cpu"
# In a real network, rounding flips some ReLUs and pools, and moves gradients by percents.
TOLERANCES: Final = {"fp32": 0.1, "narrower": 0.3}
# These reach the kernels that the self-check does not.
OTHERS: Final[dict[str, tuple[str, dict[str, Any]]]] = {
    "strides and a cascade": ("16k5s2,16dw,16k1", {"cascade": (1, 2)}),
    "folded weights": ("64,64p,64", {"group_size": None}),
    "projections": ("16p,16", {"rule": "df-r"}),
    "signs": ("64,64", {"rule": "df-r", "feedback": "sign"}),
}

Part = Callable[[], list[str]]


def place() -> str:
    return torch.cuda.get_device_name() if GPU else "the CPU, since there is no GPU"


def precisions() -> tuple[str, ...]:
    if BACKEND == "cpu":
        return "fp32", "int16"
    if GPU and not torch.cuda.is_bf16_supported(including_emulation=False):
        return "fp32", "fp16"
    return "bf16", "fp32", "tf32", "fp16"


def checks(workloads: Sequence[str]) -> dict[str, Part]:
    """The longest come first."""
    found: dict[str, Part] = {}
    for name, form in () if INTERPRETED else product(workloads, FORMS):
        workload = replace(WORKLOADS[name], form=form, batch=16)
        found[f"Gradients, {form}, {name}"] = partial(gradients, workload, "auto")
    for recipe in ("fast", "embedded") if GPU else ("fast",):
        found[f"Training on the sample, {recipe}"] = partial(train, recipe)
    found["The doctor"] = examine
    for precision in precisions():
        for form in FORMS:
            found[f"Self-check, {form}, {precision}"] = partial(self_check, form, precision)
        found[f"Operations, {precision}"] = partial(operations, precision)
        for name, (layers, options) in OTHERS.items():
            workload = Workload((3, 8, 8), layers, 8)
            found[f"Gradients, {name}, {precision}"] = partial(
                gradients, workload, precision, **options
            )
    return found | {"The step after a sum over ranks": step_apart}


def attempt(work: Part, connection: Connection) -> None:
    """Sends a part's lines, or its error, and then its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            lines = work()
        except Exception as error:
            lines = [f"FAILED: {type(error).__name__}: {error}"]
    connection.send([*lines, *dict.fromkeys(f"warning: {each.message}" for each in caught)])


def verdict(found: dict[str, Tensor], expected: dict[str, Tensor], limit: float) -> list[str]:
    errors = {name: selfcheck.relative_error(found[name], expected[name]) for name in expected}
    worst = max(errors, key=errors.__getitem__)
    word = "agrees" if errors[worst] <= limit else "FAILED"
    return [f"{word}: the furthest from the reference is {worst}, by {errors[worst]:.1e}"]


def examine() -> list[str]:
    return doctor.describe(doctor.examine()).splitlines()


def self_check(form: str, precision: str) -> list[str]:
    backend = backends.select(BACKEND, precision, device := torch.empty(0, device=DEVICE).device)
    errors = selfcheck.measure(backend, device, selfcheck.Variant(form, cuda_graph=True))
    reason = selfcheck.why_wrong(backend, errors)
    return [f"FAILED: {reason}" if reason else f"agrees to {max(errors.values()):.1e}"]


def gradients(workload: Workload, precision: str, **options: Any) -> list[str]:
    images, labels = workload.data()
    # A new network's negatives all but tie, so rounding would choose another as the hardest. Each
    # image therefore has one wrong label, in all of its negative rows.
    wrong = draw_wrong_labels(labels, workload.classes, 1, 0, 0).repeat(1, workload.negatives)
    # As in the self-check: with a small `reg`, the rows' terms cancel and leave mostly rounding.
    found, options = [], options | ({"reg": 1.0} if workload.negatives else {})
    for backend, own in ((BACKEND, precision), ("reference", "fp32")):
        trainer = workload.trainer(backend, precision=own, **options)
        for layer in trainer.net.layers:
            if layer.anchors is not None:  # at zero, they would pass no gradient down
                drawn = torch.randn(layer.anchors.shape, generator=torch.Generator().manual_seed(0))
                layer.anchors.data.copy_(drawn)
        found.append(trainer.gradients(images, labels, wrong if workload.negatives else None))
    return verdict(found[0], found[1], TOLERANCES.get(precision, TOLERANCES["narrower"]))


def operations(precision: str) -> list[str]:
    torch.manual_seed(0)
    torch.backends.cudnn.allow_tf32 = False  # which float32 would follow
    half = {"bf16": torch.bfloat16, "fp16": torch.float16}.get(precision)
    sizes = {"x": (4, 20, 9, 11), "weight": (20, 20, 3, 3), "scale": (20,)}
    drawn, found = [torch.randn(size) for size in sizes.values()], []
    for backend, device in ((BACKEND, DEVICE), ("reference", "cpu")):
        x, weight, scale = leaves = [each.to(device).requires_grad_() for each in drawn]
        ours = backend != "reference"
        own = precision if ours and not half else "fp32"
        y = ops.conv3x3(x.to(half) if half and ours else x, weight, backend=backend, precision=own)
        y = ops.batch_norm(y, scale, activation="silu", backend=backend)
        grads = torch.autograd.grad(y.float().square().sum(), leaves)
        found.append({"y": y, **dict(zip(sizes, grads, strict=True))})
    return verdict(found[0], found[1], selfcheck.TOLERANCES[precision])


def step_apart() -> list[str]:
    """Holds a step on a gradient that was gathered first to the step that follows a wgrad."""
    workload = Workload((1, 8, 8), "16,16", 4, form="anchored")
    backend = backends.select(BACKEND, "fp32", torch.empty(0, device=DEVICE).device)
    whole, apart = (workload.engine(backend, DEVICE, lr=0.01) for _ in range(2))
    whole.step(*workload.data(), 0)
    apart.gradients(*workload.data(), 0)
    for op in (apart.state.step_state, *map(apart.state.parameters, range(2))):
        apart.kernels.run(apart.kernels.launches(op))  # type: ignore[arg-type]
    return verdict(apart.model.tensors(), whole.model.tensors(), selfcheck.TOLERANCES["fp32"])


def train(recipe: str) -> list[str]:
    started = time.perf_counter()
    size: dict[str, Any] = {"epochs": 8} if GPU else {"epochs": 1, "layers": "16p,16p,16"}
    run = dfkernels.train(recipe=recipe, progress=False, **size)
    word = "learns" if (run.accuracy or 0) > 0.6 else "FAILED"
    return [
        f"{word}: {run.accuracy:.1%} on {run.backend}, in {time.perf_counter() - started:.0f} s"
    ]
