"""The back end that a model runs on."""

import torch

from .. import backends
from . import selfcheck


def choose_backend(
    name: str, precision: str, device: torch.device, head: bool = False
) -> backends.Backend:
    """Only stock PyTorch runs a network with a ``head``. A GPU must first pass the self-check."""
    if head:
        if name in ("cpu", "triton"):
            raise ValueError(
                f"rule='bp' and its head run in stock PyTorch, not on backend={name!r}"
            )
        name = "reference" if name == "auto" else name
    backend = backends.select(name, precision, device)
    if backend.fused and device.type == "cuda":
        selfcheck.check_on_first_use(backend, device)
    return backend
