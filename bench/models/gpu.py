"""Models a training step on GPUs, from the compiled code and the vendors' published rates.

    python -m bench.models.gpu [--workload paper] [--batch 512] [--form anchored] [--tile 0]

Its figures are modelled, not timed. A launch takes the largest of three times:

matrix   its matrix instructions at the peak rate, with the padding of its tiles
issue    all its machine instructions, at one a cycle for each of a processor's four schedulers
memory   its bytes at the peak bandwidth, by the rule of ``bench.traffic``

The first two are those of the busiest processor, so they include the last wave of programs. A
scheduler hides latency only by switching warps, so occupancy limits the rate of issue. Every launch
also pays a fixed latency. Caches, bank conflicts and the optimiser's serial tail are not modelled,
so a real step will be slower.
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Final

import triton

from dfkernels.backends.triton import anchors
from dfkernels.backends.triton.launch import KernelLaunch
from dfkernels.backends.triton.machine_code import Report, SpecialisedKernel, inspect
from dfkernels.backends.triton.targets import TARGETS
from dfkernels.method.architecture import FORMS

from ..harness.recording import record
from ..harness.report import RESULTS, print_table, write_json
from ..harness.workloads import WORKLOADS, Workload
from ..traffic import launch_bytes


@dataclass(frozen=True)
class Gpu:
    """Holds a card's rates, from NVIDIA's architecture whitepapers."""

    arch: str
    flops: float  # dense bfloat16, with float32 sums
    bandwidth: float  # bytes a second
    hertz: float
    warps: int  # that a processor can hold
    mma_sync: float = 1.0  # the share of that peak which this instruction reaches


GPUS: Final = {
    "A100": Gpu("sm_80", 312e12, 1555e9, 1.41e9, 64),  # the 40 GB card, which has the slower memory
    "RTX 4090": Gpu("sm_89", 165.2e12, 1008e9, 2.52e9, 48),
    # Only wgmma reaches Hopper's peak. The share is an assumption.
    "H100": Gpu("sm_90", 989.4e12, 3352e9, 1.83e9, 64, mma_sync=0.63),
}
SCHEDULERS, REGISTERS = 4, 65536  # of a processor
# These two are assumptions: the gap between two kernels of a CUDA graph, and the cycles between
# two instructions of one warp.
LAUNCH_SECONDS, WARP_CYCLES = 2e-6, 2


@dataclass(frozen=True)
class Estimate:
    kernel: str
    layer: int | None
    programs: int
    resident: int  # programs on a processor at once
    instructions_per_matrix: float | None  # in the inner loop
    spilled: int
    megabytes: float
    matrix: float  # these three are seconds
    issue: float
    memory: float

    @property
    def bound(self) -> str:
        return max(("matrix", "issue", "memory"), key=lambda name: getattr(self, name))

    @property
    def seconds(self) -> float:
        return max(self.matrix, self.issue, self.memory) + LAUNCH_SECONDS


def trips(launch: KernelLaunch) -> float:
    """Returns how often one program goes round its main loop."""
    given = launch.arguments
    match launch.name:
        case "forward" | "feedback":
            taps = given["taps"]
            phases = taps.stride_down * taps.stride_across if launch.name == "feedback" else 1
            return int(taps.down * taps.across * given["DEPTH"]) / int(phases * given["BLOCK_K"])
        case "update":
            rows, taps = given["BLOCK_ROWS"], given["taps"]
            along = math.ceil(int(taps.conv_height * taps.conv_width) * rows / given["BLOCK_K"])
            return math.ceil(math.ceil(given["live_rows"] / rows) * along / given["splits"])
        case "patches":
            return int(given["DEPTH"] // 16)
        case "fold":
            return math.ceil(given["lines"] / given["BLOCK"])
        case "grad_output":
            return float(min(given["STEPS"], given["group_size"] * given["slots"]))
        case "score":
            return math.ceil(given["channels"] * given["down"] * given["across"] / given["BLOCK"])
        case "anchors" | "embedding":
            return math.ceil(given["images"] / 16)
        case "prepare":
            pixels = launch.op.geometry.height * launch.op.geometry.width
            return math.ceil(given["group_size"] / 16) * math.ceil(pixels / 256)
    return 1


def parts_of(launch: KernelLaunch) -> list[KernelLaunch]:
    """Splits a launch into one for each kind of program that it has."""
    if launch.name != "grad_output":
        return [launch]
    count, kernel = launch.arguments["anchor_programs"], anchors.anchors_kernel
    theirs = {name: launch.arguments[name] for name in kernel.arg_names}
    own = launch.arguments | {"anchors": None}
    return [
        replace(launch, programs=launch.programs - count, arguments=own),
        *[replace(launch, kernel=kernel, programs=count, arguments=theirs)] * bool(count),
    ]


def estimate(launch: KernelLaunch, code: Report, gpu: Gpu) -> Estimate:
    target, tile, warps = TARGETS[gpu.arch], launch.tile, launch.options["num_warps"]
    resident = min(
        gpu.warps // warps,
        REGISTERS // (32 * warps * 8 * math.ceil(code.registers / 8)),
        (target.shared_memory + 1024) // (code.shared + 1024),
    )
    busiest = math.ceil(launch.programs / target.processors)
    # In a GEMM only the inner loop counts many times, and in other kernels every loop does.
    looped = code.loop_instructions if tile else code.looped_instructions
    instructions = code.instructions + looped * (trips(launch) - 1)
    cycles = 0.0
    for wave in (*[resident] * (busiest // resident), busiest % resident):
        cycles += instructions * max(wave * warps / SCHEDULERS, WARP_CYCLES) if wave else 0
    flops = 2 * tile.m * tile.n * tile.k * trips(launch) if tile else 0
    moved, shape = launch_bytes(launch), getattr(launch.op, "geometry", None)
    matrices = code.loop_matrix_instructions
    rate = gpu.flops * (gpu.mma_sync if code.matrix == "mma.sync" else 1)
    return Estimate(
        launch.name,
        shape and shape.index,
        launch.programs,
        resident,
        round(code.loop_instructions / matrices, 2) if matrices else None,
        code.spilled,
        moved / 1e6,
        matrix=busiest * flops * target.processors / rate,
        issue=cycles / gpu.hertz,
        memory=moved / gpu.bandwidth,
    )


def model_step(workload: Workload, gpu: Gpu, tile: int = 0) -> tuple[list[Estimate], float]:
    """Returns an estimate for each launch, and the operations that the step's convolutions need."""
    target, codes, estimates = TARGETS[gpu.arch], dict[Any, Report](), []
    launches = record(workload, target, "bf16", tile=tile)

    def code_of(launch: KernelLaunch) -> Report:
        if (kernel := SpecialisedKernel(launch)).key not in codes:
            with kernel.guard():
                codes[kernel.key] = inspect(kernel.compile(), target)
        return codes[kernel.key]

    for launch in launches:
        whole = code_of(launch)
        room: Any = {"registers": whole.registers, "shared": whole.shared}
        issue = sum(estimate(p, replace(code_of(p), **room), gpu).issue for p in parts_of(launch))
        estimates.append(replace(estimate(launch, whole, gpu), issue=issue))
    return estimates, sum(useful_flops(launch) for launch in launches if launch.tile)


def useful_flops(launch: KernelLaunch) -> float:
    """Counts a direct convolution's operations, with no padding of tiles or channels."""
    op, shape = launch.op, launch.op.geometry
    rows = (
        op.micro_batch.rows
        if launch.name == "forward"
        else op.grad_output.live_rows(op.micro_batch)
    )
    inputs = 1 if launch.name == "feedback" and shape.planar else shape.in_channels
    pixels = op.micro_batch.images * rows * shape.height * shape.width
    return float(2 * shape.taps * pixels * inputs * shape.out_channels)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--workload", choices=WORKLOADS, default="paper")
    parser.add_argument("--batch", type=int, default=512)
    parser.add_argument("--form", choices=FORMS, default="anchored")
    parser.add_argument("--gpus", nargs="+", choices=GPUS, default=list(GPUS))
    parser.add_argument("--tile", type=int, default=0, help="which of the candidates in tiles.py")
    arguments = parser.parse_args(argv)
    workload = replace(WORKLOADS[arguments.workload], batch=arguments.batch, form=arguments.form)
    print("Modelled, not timed. One training step in bfloat16.")
    for name in arguments.gpus:
        estimates, flops = model_step(workload, GPUS[name], arguments.tile)
        by_kernel: dict[str, float] = defaultdict(float)
        rows = []
        for each in estimates:
            by_kernel[each.kernel] += each.seconds
            times = (f"{1e6 * seconds:.0f}" for seconds in (each.matrix, each.issue, each.memory))
            sizes = each.programs, each.resident, each.instructions_per_matrix or "", each.spilled
            rows.append(
                [each.kernel, each.layer, *sizes, f"{each.megabytes:.0f}", *times, each.bound]
            )
        titles = "layer", "programs", "resident", "instructions/matrix", "spilled", "MB"
        print_table([name, *titles, "matrix µs", "issue µs", "memory µs", "bound"], rows)
        seconds = sum(by_kernel.values())
        share = flops / seconds / GPUS[name].flops
        print(", ".join(f"{kernel} {each / seconds:.0%}" for kernel, each in by_kernel.items()))
        print(f"{name}, modelled, not timed: {1e3 * seconds:.2f} ms, {share:.1%} of the peak")
        results = {
            "modelled, not timed": vars(arguments) | {"gpus": [name], "triton": triton.__version__},
            "seconds": seconds,
            "share_of_peak": share,
            "launches": [asdict(each) | {"bound": each.bound} for each in estimates],
        }
        if not arguments.tile:
            stem = f"gpu-model-{GPUS[name].arch}-{arguments.workload}-{arguments.form}"
            write_json(RESULTS / f"{stem}.json", results)


if __name__ == "__main__":
    main()
