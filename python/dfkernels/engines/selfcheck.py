"""Checks a back end against the reference, on a network small enough to take seconds."""

from typing import Final

import torch
from torch import Tensor

from ..backends import Backend, BackendUnavailableError
from ..method.architecture import make_architecture
from ..method.initial import draw_model
from ..method.model import Model
from ..method.step_options import Options, make_options
from .fused.engine import FusedEngine
from .reference import ReferenceEngine

# These are the relative errors allowed. Narrower types round enough to flip a few ReLUs and pools,
# which moves a gradient by percents. A broken kernel is off by its whole size.
TOLERANCES: Final = {"fp32": 1e-4, "tf32": 0.1, "fp16": 0.1, "bf16": 0.3}

_passed: set[tuple[Backend, torch.device, str]] = set()


def relative_error(found: Tensor, expected: Tensor) -> float:
    """Returns the L2 norm of the difference, over that of ``expected``."""
    found, expected = found.detach().cpu().double(), expected.detach().cpu().double()
    error = float((found - expected).norm() / expected.norm().clamp_min(1e-30))
    return error if error == error else float("inf")  # a NaN must not win a comparison


def problem(form: str) -> tuple[Model, Options, tuple[Tensor, Tensor], Tensor | int]:
    """Returns a model, options, a batch, and its wrong labels."""
    generator = torch.Generator().manual_seed(0)
    batch = torch.rand(3, 2, 6, 7, generator=generator), torch.tensor([0, 2, 1])
    model = draw_model(make_architecture((2, 6, 7), 3, "5,7p", form), shortcuts=False, seed=0)
    for layer in model.layers:
        if layer.anchors is not None:  # at zero, they would pass no gradient down
            layer.anchors.normal_(generator=generator)
    options = make_options({"group_size": 2, "margin": 10.0, "cuda_graph": False}, form)
    return (
        model,
        options,
        batch,
        0 if form == "anchored" else torch.tensor([[1, 2], [0, 1], [2, 0]]),
    )


@torch.inference_mode(False)
def measure(backend: Backend, device: torch.device, form: str) -> dict[str, float]:
    """Returns the relative error of each gradient, and of the loss and goodness over two steps."""
    model, options, (images, labels), given = problem(form)
    drawn = 0 if form == "anchored" else 2
    double = model.map(Tensor.double)
    for parameter in double.parameters().values():
        parameter.requires_grad_()
    exact = ReferenceEngine(double, options)
    fused = FusedEngine(model.map(lambda tensor: tensor.to(device)), options, backend)

    found = fused.gradients(images, labels, given)
    expected = exact.gradients(images, labels, given)
    for step in ("first", "second"):  # the second sees the weights that the first left
        for results, engine in ((found, fused), (expected, exact)):
            result = engine.step(images, labels, drawn)
            results |= {f"{step} loss": result.loss, f"{step} goodness": result.goodness}
    return {name: relative_error(found[name], expected[name]) for name in expected}


def why_wrong(backend: Backend, errors: dict[str, float]) -> str | None:
    worst = max(errors, key=errors.__getitem__)
    limit = TOLERANCES[backend.precision]
    if errors[worst] <= limit:
        return None
    return f"{worst} is off by {errors[worst]:.1e} of its size, and {limit:.0e} is allowed"


def check_on_first_use(backend: Backend, device: torch.device, form: str) -> None:
    """Refuses a GPU on which the kernels fail, once a process."""
    if (backend, device, form) in _passed:
        return
    cause = None
    try:
        reason = why_wrong(backend, measure(backend, device, form))
    except Exception as error:  # a compiler or a driver may raise anything
        reason, cause = f"{type(error).__name__}: {error}", error
    if reason:
        raise BackendUnavailableError(
            f"the kernels failed their self-check on {backend} in {backend.precision}: {reason}. "
            "Run 'dfkernels doctor' and report its output; backend='reference' works meanwhile"
        ) from cause
    _passed.add((backend, device, form))
