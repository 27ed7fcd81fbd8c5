"""Checks a back end against the reference, on a network small enough to take seconds."""

from typing import Final, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, BackendUnavailableError
from ..method.architecture import make_architecture
from ..method.initial import draw_model
from ..method.model import Model
from ..method.step_options import Options, make_options
from .fused.engine import FusedEngine
from .reference import ReferenceEngine

# These are the relative errors allowed, which are two to four times what rounding gives. No ReLU,
# pool or hardest negative of the problem is close enough to flip, with this seed and its biases.
TOLERANCES: Final = {"fp32": 1e-4, "tf32": 4e-2, "fp16": 2e-2, "bf16": 8e-2, "int16": 1e-2}
SEED: Final = 0


class Variant(NamedTuple):
    """Names the parts of a run that take other code, and so are checked apart."""

    form: str
    optimizer: str = "adam"
    cuda_graph: bool = False


_passed: set[tuple[Backend, torch.device, Variant]] = set()


def variant_of(model: Model, options: Options | None) -> Variant:
    """Returns what a run with these options needs checked. Prediction has no options."""
    form = model.architecture.form
    return Variant(form, str(options.optimizer), options.cuda_graph) if options else Variant(form)


def relative_error(found: Tensor, expected: Tensor) -> float:
    """Returns the L2 norm of the difference, over that of ``expected``."""
    found, expected = found.detach().cpu().double(), expected.detach().cpu().double()
    error = float((found - expected).norm() / expected.norm().clamp_min(1e-30))
    return error if error == error else float("inf")  # a NaN must not win a comparison


def problem(variant: Variant) -> tuple[Model, Options, tuple[Tensor, Tensor], Tensor | int]:
    """Returns a model, options, a batch, and its wrong labels."""
    form, generator = variant.form, torch.Generator().manual_seed(SEED)
    batch = torch.rand(3, 2, 6, 7, generator=generator), torch.tensor([0, 2, 1])
    model = draw_model(make_architecture((2, 6, 7), 3, "5,7p", form), shortcuts=False, seed=SEED)
    for layer in model.layers:
        # Each channel is either far below or far above the ReLU's kink.
        layer.bias.copy_(torch.arange(len(layer.bias)).remainder(3).sign() * 12 - 8)
        if layer.anchors is not None:  # at zero, they would pass no gradient down
            layer.anchors.normal_(generator=generator)
    given: dict[str, object] = {"optimizer": variant.optimizer, "cuda_graph": variant.cuda_graph}
    if form == "embedded":  # without it, the rows' terms cancel and leave only their rounding
        given["reg"] = 1.0
    options = make_options({"group_size": 2, "margin": 10.0, "lr": 0.01, **given}, form)
    wrong = torch.tensor([[1, 2], [0, 1], [2, 0]])
    return model, options, batch, 0 if form == "anchored" else wrong


@torch.inference_mode(False)
def measure(backend: Backend, device: torch.device, variant: Variant) -> dict[str, float]:
    """Returns the relative error of each gradient, and of three steps' loss and goodness."""
    model, options, (images, labels), given = problem(variant)
    drawn = 0 if variant.form == "anchored" else 2
    double = model.map(Tensor.double)
    for parameter in double.parameters().values():
        parameter.requires_grad_()
    exact = ReferenceEngine(double, options)
    fused = FusedEngine(model.map(lambda tensor: tensor.to(device)), options, backend)

    found = fused.gradients(images, labels, given)
    expected = exact.gradients(images, labels, given)
    # Each step sees the weights that the last left. With a CUDA graph, the second is captured.
    for step in ("first", "second", "third"):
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


def check_on_first_use(backend: Backend, device: torch.device, variant: Variant) -> None:
    """Refuses a GPU on which the kernels fail, once a process."""
    if (backend, device, variant) in _passed:
        return
    cause = None
    try:
        reason = why_wrong(backend, measure(backend, device, variant))
    except Exception as error:  # a compiler or a driver may raise anything
        reason, cause = f"{type(error).__name__}: {error}", error
    if reason:
        raise BackendUnavailableError(
            f"the kernels failed their self-check on {backend} in {backend.precision}: {reason}. "
            "Run 'dfkernels doctor' and report its output; backend='reference' works meanwhile"
        ) from cause
    # Prediction takes no code that training in the same form has not.
    _passed.update((backend, device, each) for each in (variant, Variant(variant.form)))
