"""Times the host's part of a warm ``ops.conv2d`` and its gradients, as on a GPU.

    python -m bench.host

The CPU's memory stands in for an H100's, and no kernel runs. Triton's own launcher is not counted.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

import torch

from dfkernels import backends, ops
from dfkernels.backends import triton
from dfkernels.backends.triton.runtime import targets
from dfkernels.backends.triton.runtime.launch import KernelLaunch
from dfkernels.ops import binding, functional

from .harness.report import RESULTS, report_table
from .harness.timing import keep_freed_memory, take_turns


@contextmanager
def standing_in(runner: Callable[[KernelLaunch], None], arch: str = "sm_90") -> Iterator[None]:
    """Has ``ops`` build a GPU's launches for CPU tensors, and hand them to ``runner``."""
    target = targets.TARGETS[arch]
    kernels = partial(triton.TritonKernels, target=target, runner=runner)
    with (
        mock.patch.object(targets, "target_of", return_value=target),
        mock.patch.object(backends, "warnings"),
        mock.patch.object(functional, "_on_gpu", cache(functional._on_gpu.__wrapped__)),  # noqa: SLF001
        mock.patch.object(triton, "TritonKernels", kernels),
        mock.patch.object(binding, "_local", type(binding._local)()),  # noqa: SLF001
    ):
        yield


def main() -> None:
    keep_freed_memory()
    x = torch.rand(16, 64, 32, 32).contiguous(memory_format=torch.channels_last).requires_grad_()
    weight, grad = torch.rand(64, 64, 3, 3, requires_grad=True), torch.rand_like(x)

    def both() -> None:
        ops.conv2d(x, weight, padding=1, backend="triton").backward(grad)
        x.grad = weight.grad = None

    with standing_in(lambda _: None):
        seconds = take_turns({"forward and backward": both}, rounds=5)
    rows = [[name, round(1e3 * each, 3)] for name, each in seconds.items()]
    report_table(RESULTS / "host.json", ["ops.conv2d", "ms on the host"], rows)


if __name__ == "__main__":
    main()
