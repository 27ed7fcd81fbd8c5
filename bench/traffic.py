"""Counts the launches and the bytes of one training step, for our Triton path and eager PyTorch.
The embedded form stands beside the same method, and the anchored form beside backpropagation.

    python -m bench.traffic

Counted, not timed, and by one rule for both: a launch reads each input once and writes each output
once, as if caches caught every other access. Views are free. Our per-program partials count as
written and read back, and where a kernel reads live rows only, only those count.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final

import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dfkernels.backends.triton.arguments import ParameterArgs
from dfkernels.backends.triton.launch import KernelLaunch
from dfkernels.backends.triton.targets import TARGETS

from .baselines import distance_forward
from .baselines.backpropagation import Backpropagation
from .harness.recording import record
from .harness.report import RESULTS, report_table
from .harness.workloads import WORKLOADS, Workload

_NO_LAUNCH: Final = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view"}
_WRITTEN_AND_READ: Final = {"squares", "partials", "moments", "padding"}


@dataclass
class Count:
    launches: int = 0
    bytes: int = 0


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.count = Count()

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = operator(*args, **(kwargs or {}))
        name = operator.overloadpacket.__name__
        if not operator.is_view and name not in _NO_LAUNCH:
            read = args[1:] if name == "copy_" else args
            if (
                name == "convolution_backward"
            ):  # of (grad_output, input, weight), those that it needs
                read = args[0], args[-1][1] and args[1], args[-1][0] and args[2]
            tensors = [leaf for leaf in tree_leaves((read, result)) if isinstance(leaf, Tensor)]
            if any(tensor.is_meta for tensor in tensors):
                self.count.launches += 1
                self.count.bytes += sum(map(_distinct_bytes, tensors))
        return result


def _distinct_bytes(tensor: Tensor) -> int:
    size = tensor.element_size()
    for extent, stride in zip(tensor.shape, tensor.stride(), strict=True):
        size *= extent if stride else 1
    return size


def _counted(work: Callable[[], object]) -> Count:
    with _Counter() as counter:
        work()
    return counter.count


def launch_bytes(launch: KernelLaunch) -> float:
    """Returns the bytes that one of our launches reads and writes."""
    given, total = launch.arguments, 0.0
    live = given["slots"] / given["rows"] if {"slots", "rows"} <= given.keys() else 1.0
    for name, value in given.items():
        if name == "grad_inputs" and not given["upper_losses"]:
            continue  # it only stands in
        if name == "only":
            continue  # it is counted with the packed weights
        if isinstance(value, Tensor):
            by_row = name in ("x", "h", "pool_indices") and value.ndim == 5
            total += value.nbytes * (live if by_row else 2 if name in _WRITTEN_AND_READ else 1)
            if launch.name == "pack" and name == "packed":
                total += 4 * value.numel()  # the weights, which it finds through a table
        elif isinstance(value, ParameterArgs):
            total += 2 * (value.value.nbytes + value.state.nbytes)
            if not given.get("accumulate", True):
                total -= value.state[0].nbytes  # the sum of earlier micro-batches is not read
        elif isinstance(value, tuple) and launch.name != "embedding":
            total += sum(part.nbytes for part in value if isinstance(part, Tensor))
    return total


def count_fused(workload: Workload, precision: str = "fp32") -> Count:
    around = _Counter()  # the copies that PyTorch makes of the batch and of the result
    launches = record(workload, TARGETS["sm_80"], precision, watching=around)
    moved = sum(map(launch_bytes, launches))
    return Count(len(launches) + around.count.launches, round(moved) + around.count.bytes)


def count_eager(workload: Workload) -> Count:
    """The baseline takes the whole batch at once. Fused Adam is one launch."""
    images, labels = (tensor.to("meta") for tensor in workload.data())
    net: nn.Module
    if workload.form == "anchored":
        rival = Backpropagation(workload.network())
        net = rival.model.to("meta")
        count = _counted(lambda: F.cross_entropy(rival.scores(images), labels).backward())
    else:
        contender = distance_forward.DistanceForward(workload.network())
        net, wrong_labels = contender.net.to("meta"), labels.new_empty(len(labels), 9)
        count = _counted(lambda: contender.backward(images, labels, wrong_labels))
    weights = sum(parameter.nbytes for parameter in net.parameters())
    return Count(count.launches + 1, count.bytes + 7 * weights)  # it reads four and writes three


def main() -> None:
    print("Counted, not timed. One training step in float32.")
    rows = []
    chosen = {name: WORKLOADS[name] for name in ("small", "paper", "deep")}
    workloads = {f"{name}, anchored": each.anchored() for name, each in chosen.items()}
    workloads |= {f"{name}, blocks of four": each.anchored(4) for name, each in chosen.items()}
    for name, workload in (workloads | {f"{k}, embedded": v for k, v in chosen.items()}).items():
        ours, eager = count_fused(workload), count_eager(workload)
        launches = ours.launches, eager.launches, f"{ours.launches / eager.launches:.1%}"
        moved = round(ours.bytes / 1e6), round(eager.bytes / 1e6), f"{ours.bytes / eager.bytes:.1%}"
        rows.append([name, *launches, *moved])
    titles = "launches", "eager launches", "share of launches", "MB", "eager MB", "share of MB"
    report_table(RESULTS / "traffic.json", ["workload", *titles], rows)


if __name__ == "__main__":
    main()
