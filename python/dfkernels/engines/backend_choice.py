"""Chooses the back end that a model runs on."""

from typing import Any

from .. import backends
from ..method.model import Model
from ..method.step_options import Options
from . import selfcheck


def choose_backend(
    model: Model, name: str, precision: str, device: Any = None, options: Options | None = None
) -> backends.Backend:
    """Selects a back end, and checks it on a GPU. Only PyTorch runs a network with a ``head``."""
    device = device or model.device
    if (options and options.rule == "bp") or model.head is not None:
        if name in ("cpu", "triton"):
            raise ValueError(f"rule='bp' and its head run in PyTorch, not on backend={name!r}")
        name = "reference" if name == "auto" else name
    backend = backends.select(name, precision, device)
    if backend.fused and device.type == "cuda":
        selfcheck.check_on_first_use(backend, device, selfcheck.variant_of(model, options))
    return backend
