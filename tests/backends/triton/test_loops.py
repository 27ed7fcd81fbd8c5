"""The products compile to the loops that were timed on an H100. Without a GPU, this is the only
guard of their speed. `.ci/run` runs it under Triton 3.6, which compiled those, and the newest.
"""

import pytest
import torch

pytest.importorskip("triton")
from dfkernels.backends import operands as op
from dfkernels.backends.triton import TritonKernels
from dfkernels.backends.triton.offline.machine_code import SpecialisedKernel, inspect
from dfkernels.backends.triton.runtime.targets import TARGETS
from dfkernels.method.geometry import Geometry

# (rows, side, inputs, outputs): the tile of the timed loop of one pixel, of a box and of a wgrad.
TILES = {
    (1280, 32, 64, 128): [(128, 128), (128, 128), (128, 64)],
    (1280, 16, 256, 256): [(128, 256), (256, 128), (128, 256)],
    (1280, 8, 256, 512): [(128, 256), (256, 128), (128, 256)],
    (1280, 4, 512, 512): [(128, 256), (256, 128), (128, 128)],
    (512, 32, 64, 64): [(128, 64), (128, 64), (64, 64)],
    (512, 16, 128, 128): [(128, 128), (128, 128), (128, 128)],
    (512, 4, 256, 256): [(128, 128), (128, 128), (128, 128)],
}
# The HGMMA and all instructions in each timed loop, by its tile. Of several shapes, the shortest.
TIMED = {
    "pixel": {(128, 64): (8, 105), (128, 128): (8, 102), (128, 256): (4, 96)},
    "box": {(128, 64): (4, 98), (128, 128): (8, 108), (256, 128): (4, 109)},
    "wgrad": {(64, 64): (4, 150), (128, 64): (8, 150), (128, 128): (8, 151), (128, 256): (4, 163)},
}


def products(arch, rows, side, inputs, outputs):
    """A layer's launches with and without a pool. 1,280 rows are the embedded form's."""

    def new(*size, dtype=torch.float32):
        return torch.empty(size, dtype=dtype, device="meta")

    embedded, found = rows == 1280, {}
    batch = op.MicroBatch(128, 10, 64, 1) if embedded else op.MicroBatch(rows, 1, 128, 1)
    kernels = TritonKernels(
        torch.device("meta"), "fp16" if arch == "sm_75" else "bf16", TARGETS[arch]
    )
    x = new(batch.images, batch.rows, side, side, inputs, dtype=kernels.dtype)
    source, weight = op.Input(x, new(batch.groups, 3, inputs)), new(outputs, inputs, 3, 3)
    for name in ("box", "pixel"):
        shape = Geometry(inputs, outputs, side, side, pool=name == "box")
        h = new(batch.images, batch.rows, *shape.stored, dtype=kernels.dtype)
        indices = new(*h.shape, dtype=torch.uint8) if shape.pool else None
        sums = new(batch.groups, 3, outputs), new(batch.images, batch.rows) if embedded else None
        found[name] = op.Forward(
            shape, batch, source, weight, h, op.Epilogue(new(outputs), True, indices, *sums)
        )
    hardest = new(2, batch.images, dtype=torch.int32)
    own = {"grad_energy": new(*h.shape[:2]), "hardest": hardest, "dense": not embedded}
    grad, both = op.GradOutput(h, **own), op.GradOutput(h, upper_losses=1, grad_inputs=h, **own)
    found["dgrad"] = op.Feedback(shape, shape, batch, grad, source, x, weight)
    found["wgrad"] = op.Update(shape, batch, source, both, op.Gradients(weight, new(outputs)))
    return {name: next(x for x in kernels.launches(each) if x.tile) for name, each in found.items()}


def report_of(launch):
    with (kernel := SpecialisedKernel(launch)).guard():
        return inspect(kernel.compile(), launch.target)


def sides(name, tile):
    lanes = tile.down * tile.across * tile.rows
    return (tile.outputs, tile.inputs) if name == "wgrad" else (lanes, tile.outputs)


@pytest.mark.parametrize("shape", TILES, ids=str)
def test_hopper_has_the_timed_loops(shape):
    launches = products("sm_90", *shape)
    assert [sides(name, launches[name].tile) for name in TIMED] == TILES[shape]
    for name, launch in launches.items():
        report = report_of(launch)
        matrix, instructions = TIMED.get(name, TIMED["pixel"])[sides(name, launch.tile)]
        assert (report.matrix, report.loop_matrix_instructions) == ("wgmma", matrix), name
        assert report.loop_instructions <= 1.2 * instructions, name
        assert (report.from_registers, report.spilled, report.hazards) == (False, 0, []), name
        assert launch.tile.tma
        assert report.shared <= launch.target.shared_memory


@pytest.mark.parametrize("arch", ["sm_80", "sm_89", "gfx942"])
@pytest.mark.parametrize("shape", TILES, ids=str)
def test_gpus_without_tma_have_wide_pipelined_loops(shape, arch):
    for name, launch in products(arch, *shape).items():
        report = report_of(launch)
        assert (report.pipelined, report.load_bits, report.spilled) == (True, 128, 0), name
        assert report.loop_matrix_instructions > 0, name
        assert report.shared <= launch.target.shared_memory
        if arch == "sm_80":
            assert report.loop_instructions <= 4 * report.loop_matrix_instructions, name


@pytest.mark.parametrize("arch", ["sm_75", "sm_100"])
def test_the_oldest_and_the_newest_gpus_compile(arch):
    for launch in products(arch, 1280, 16, 256, 256).values():
        assert report_of(launch).shared <= launch.target.shared_memory
