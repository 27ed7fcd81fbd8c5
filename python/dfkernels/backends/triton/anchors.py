"""Computes the goodness by anchors, its loss and their gradients.

The score kernel follows the forward kernel. It reads the partial sums of each cell's energy and the
anchors, and writes the energy, the goodness and, in training, the loss, ``grad_goodness`` and
``grad_energy``. The anchors' update reads the energy and ``grad_goodness``. It is a few
more programs of the launch that forms a wgrad's ``grad_output``, or if there is none its own.
"""

from typing import Any, Final

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Anchors, Feedback, Forward, ParameterState, StepState, Update
from .adam import take_gradient
from .arguments import Block, loss_args, optimiser_args, parameter_args
from .cells import cell_args, cell_extent, segments_in_row
from .launch import KernelLaunch, LaunchBuilder
from .loss import anchored_loss, report_fault
from .reduction import load_partial

BLOCK_FEATURES: Final = 512
MOST_CELLS = tl.constexpr(64)  # in a block
ANCHOR_BLOCK = tl.constexpr(32)  # features in a program of the update
ANCHOR_SIZES: Final = "batch", "accumulate", "apply", "features", "classes"


# Sizes are run-time arguments here, so that all layers share these kernels.
@triton.jit(
    do_not_specialize=[
        "fault_code",
        "height",
        "width",
        "down",
        "across",
        "segments",
        "real_channels",
        "classes",
    ],
    do_not_specialize_on_alignment=["goodness", "loss"],
)
def score_kernel(
    parts: Block,  # (images, cells, segments, C_out)
    anchors: Block,
    offsets: Block,
    labels: Block,
    energy: Block,
    goodness: Block,
    loss: Block,
    grad_goodness: Block,
    grad_energy: Block,
    fault: Block,
    fault_code: Block,
    objective: Block,
    height: Block,  # these five as in `CellArgs`
    width: Block,
    down: Block,
    across: Block,
    segments: Block,
    real_channels: Block,
    channels: Block,
    features: Block,
    stride: Block,  # of the energy
    classes: Block,
    scale: Block,
    BLOCK_CLASSES: tl.constexpr,  # holds them all
    BLOCK_CELLS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Scores one image in each program. Its loops pass results through memory, at barriers."""
    grid = down * across
    image = tl.program_id(0).to(tl.int64)
    energy += image * stride
    goodness += image * classes

    for first_cell in range(0, BLOCK_CELLS if BLOCK_CELLS < MOST_CELLS else grid, BLOCK_CELLS):
        cell = first_cell + tl.arange(0, BLOCK_CELLS)[:, None]
        _top, lines, _left, columns = cell_extent(cell, height, width, down, across)
        for start in range(0, channels, BLOCK // BLOCK_CELLS):
            channel = start + tl.arange(0, BLOCK // BLOCK_CELLS)[None, :]
            real = (cell < grid) & (channel < real_channels)
            pointers = parts + (image * grid + cell) * (segments * channels) + channel
            squares = tl.zeros(real.shape, tl.float32)
            for segment in range(segments):
                squares += tl.load(pointers + segment * channels, mask=real, other=0.0)
            tl.store(energy + channel * grid + cell, squares / (lines * columns), mask=real)
    tl.debug_barrier()

    for first in range(0, BLOCK_CLASSES, 16):
        k = first + tl.arange(0, 16)
        products = tl.zeros((16, BLOCK), tl.float32)
        for start in range(0, features, BLOCK):
            f = start + tl.arange(0, BLOCK)
            mine = load_partial(energy + f, f < features)
            products += load_anchors(anchors, k, f, classes, features) * mine[None, :]
        offset = tl.load(offsets + k, mask=k < classes, other=0.0)
        tl.store(goodness + k, tl.sum(products, axis=1) * scale + offset, mask=k < classes)

    if loss is not None:
        tl.debug_barrier()
        grad_goodness += image * classes
        every = tl.arange(0, BLOCK_CLASSES)
        g = load_partial(goodness + every, every < classes)
        value, slope = anchored_loss(objective, g, tl.load(labels + image), classes)
        tl.store(loss + image, value)
        tl.store(grad_goodness + every, slope, mask=every < classes)
        if not tl.sum(tl.abs(g), axis=0) < float("inf"):
            report_fault(fault, fault_code)
        tl.debug_barrier()

        # The gradient is taken in the anchors' order, in the parts' memory, and then transposed.
        spare = parts + image * grid * (segments * channels)
        for start in range(0, features, BLOCK):
            f = start + tl.arange(0, BLOCK)
            flat = tl.zeros((BLOCK,), tl.float32)
            for first in range(0, BLOCK_CLASSES, 16):
                k = first + tl.arange(0, 16)
                factors = load_partial(grad_goodness + k, k < classes)[:, None]
                flat += tl.sum(factors * load_anchors(anchors, k, f, classes, features), axis=0)
            tl.store(spare + f, flat, mask=f < features)
        tl.debug_barrier()

        for first_cell in range(0, BLOCK_CELLS if BLOCK_CELLS < MOST_CELLS else grid, BLOCK_CELLS):
            cell = first_cell + tl.arange(0, BLOCK_CELLS)[None, :]
            _top, lines, _left, columns = cell_extent(cell, height, width, down, across)
            share = (height * width / grid) / (lines * columns)
            for start in range(0, channels, BLOCK // BLOCK_CELLS):
                channel = start + tl.arange(0, BLOCK // BLOCK_CELLS)[:, None]
                real = (cell < grid) & (channel < real_channels)  # padding channels get zeros
                total = load_partial(spare + channel * grid + cell, real)
                target = grad_energy + (image * grid + cell) * channels + channel
                tl.store(target, total * share, mask=(cell < grid) & (channel < channels))


@triton.jit
def load_anchors(anchors: Block, k: Block, f: Block, classes: Block, features: Block) -> Block:
    pointers = (anchors + k.to(tl.int64) * features)[:, None] + f[None, :]
    return tl.load(pointers, mask=(k < classes)[:, None] & (f < features)[None, :], other=0.0)


def energy_parts(op: Forward, builder: LaunchBuilder) -> Tensor:
    """Returns the buffer in which the forward kernel leaves partial energies."""
    each = segments_in_row(cell_args(op)) * op.geometry.out_padded
    return builder.scratch("energies", op.micro_batch.images * each).view(-1, each)


def score(op: Forward, anchors: Anchors, parts: Tensor, builder: LaunchBuilder) -> KernelLaunch:
    geometry, cells, features = op.geometry, anchors.cells, anchors.anchors[0].numel()
    return builder.launch(
        score_kernel,
        op,
        op.micro_batch.images,
        None,
        parts=parts,
        anchors=anchors.anchors,
        offsets=anchors.offsets,
        labels=anchors.labels,
        energy=anchors.energy,
        goodness=op.epilogue.goodness,
        grad_goodness=anchors.grad_goodness,
        **loss_args(op.epilogue.loss),
        height=geometry.out_height,
        width=geometry.out_width,
        down=cells.down,
        across=cells.across,
        segments=cell_args(op).segments.value,
        real_channels=geometry.out_channels,
        channels=geometry.out_padded,
        features=features,
        stride=anchors.energy.shape[1],
        classes=anchors.classes,
        scale=features**-0.5,
        BLOCK_CLASSES=max(16, triton.next_power_of_2(anchors.classes)),
        BLOCK_CELLS=builder.block_for(MOST_CELLS.value, cells.down * cells.across),
        BLOCK=BLOCK_FEATURES,
    )


@triton.jit(do_not_specialize=["images", *ANCHOR_SIZES])
def anchors_kernel(
    fault: Block,
    energy: Block,
    grad_goodness: Block,
    anchors: Block,
    offsets: Block,
    images: Block,
    batch: Block,
    accumulate: Block,
    apply: Block,
    features: Block,
    stride: Block,
    classes: Block,
    scale: Block,
) -> None:
    if tl.load(fault) != 0:
        return
    columns = tl.cdiv(features, ANCHOR_BLOCK)
    k = tl.program_id(0) // columns * 16 + tl.arange(0, 16)
    f = tl.program_id(0) % columns * ANCHOR_BLOCK + tl.arange(0, ANCHOR_BLOCK)
    gradient = tl.zeros((16, ANCHOR_BLOCK), tl.float32)
    of_offsets = tl.zeros((16, 16), tl.float32)
    for start in range(0, images, 16):
        image = (start + tl.arange(0, 16)).to(tl.int64)
        mask = (k < classes)[:, None] & (image < images)[None, :]
        left = tl.load(grad_goodness + k[:, None] + image[None, :] * classes, mask=mask, other=0.0)
        mask = (image < images)[:, None] & (f < features)[None, :]
        right = tl.load(energy + image[:, None] * stride + f[None, :], mask=mask, other=0.0)
        gradient = tl.dot(left, right, gradient, input_precision="ieee")
        of_offsets += left
    index = k.to(tl.int64)[:, None] * features + f[None, :]
    mask = (k < classes)[:, None] & (f < features)[None, :]
    gradient *= scale
    take_gradient(
        gradient / batch,
        anchors,
        index,
        index,
        classes.to(tl.int64) * features,
        mask,
        accumulate,
        apply,
    )
    if tl.program_id(0) % columns == 0:
        total = tl.sum(of_offsets, axis=1) / batch
        take_gradient(total, offsets, k, k, classes, k < classes, accumulate, apply)


def anchor_args(op: Feedback | Update, builder: LaunchBuilder) -> tuple[int, dict[str, Any]]:
    """Returns how many programs update an operation's anchors, and their arguments."""
    if not (isinstance(op, Update) and op.anchors and op.optimiser):
        arguments: dict[str, Any] = dict.fromkeys([*ANCHOR_SIZES, "stride"], 0) | {"scale": 0.0}
        pointers = dict.fromkeys(["fault", "energy", "grad_goodness", "anchors", "offsets"])
        return 0, arguments | (_stand_ins(builder) if op.grad_output.cells else pointers)
    anchors, learned = op.anchors, op.optimiser.parameters
    features = anchors.anchors[0].numel()
    return triton.cdiv(anchors.classes, 16) * triton.cdiv(features, ANCHOR_BLOCK.value), {
        "energy": anchors.energy,
        "grad_goodness": anchors.grad_goodness,
        "anchors": parameter_args(learned.anchors, learned.step_state),
        "offsets": parameter_args(learned.offsets, learned.step_state),
        **optimiser_args(op.optimiser),
        "batch": op.optimiser.batch,
        "features": features,
        "stride": anchors.energy.shape[1],
        "classes": anchors.classes,
        "scale": features**-0.5,
    }


def _stand_ins(builder: LaunchBuilder) -> dict[str, Any]:
    """Lets a launch that updates no anchors share the compiled kernel of one that does."""
    floats, fault = builder.or_unused(None), builder.or_unused(None, "int32")
    step_state = StepState(builder.or_unused(None, "int64"), floats, floats, fault)
    each = parameter_args(ParameterState(floats, floats, 0.0, 0.0, 0.0, 0), step_state)
    return dict(fault=fault, energy=floats, grad_goodness=floats, anchors=each, offsets=each)  # noqa: C408


def update_anchors(op: Update, builder: LaunchBuilder) -> KernelLaunch:
    programs, arguments = anchor_args(op, builder)
    return builder.launch(anchors_kernel, op, programs, None, **arguments)
