"""Forms the GEMMs' operands as they are loaded: the normalised input, and grad_output.

Offsets of whole rows are 64-bit. Offsets within a row are 32-bit, and the launcher checks that
they fit.
"""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def group_extent(group: Block, images: Block, group_size: Block) -> Block:
    """Returns a group's first image, and how many it has."""
    first = group * group_size
    return first, tl.minimum(group_size, images - first)


@triton.jit
def load_input(
    source: Block,
    group: Block,
    row: Block,
    y: Block,
    x: Block,
    valid: Block,
    k: Block,
    ONES: tl.constexpr = False,
) -> Block:
    """Loads a block (positions, k) of the implicit im2col matrix, normalised and zero-padded.

    ``row`` counts from the start of the micro-batch, and ``k = tap * channels + channel``. With
    ``ONES``, the column after the last is all ones.
    """
    CHANNELS: tl.constexpr = source.channels
    PIXELS: tl.constexpr = source.height * source.width
    channel = k % CHANNELS
    down = k // (3 * CHANNELS) - 1
    across = k // CHANNELS % 3 - 1
    inside = (
        (valid[:, None] & (k < 9 * CHANNELS)[None, :])
        & ((y[:, None] + down[None, :]).to(tl.uint32) < source.height)
        & ((x[:, None] + across[None, :]).to(tl.uint32) < source.width)
    )
    pixel = y * source.width + x
    shift = down * source.width + across
    if source.planar:
        image = (row // source.rows).to(tl.int64) * source.colours * PIXELS
        pointers = (source.x + image + pixel)[:, None] + (channel * PIXELS + shift)[None, :]
        if source.embedding is not None:
            label = tl.load(source.labels + row, mask=valid, other=0)
            from_label = (source.embedding + label * PIXELS + pixel)[:, None] + shift[None, :]
            pointers = tl.where((channel == source.colours)[None, :], from_label, pointers)
        values = tl.load(pointers, mask=inside, other=0.0)
    else:
        centre = source.x + row.to(tl.int64) * (PIXELS * CHANNELS) + pixel * CHANNELS
        values = tl.load(
            centre[:, None] + (shift * CHANNELS + channel)[None, :], mask=inside, other=0.0
        )
    statistics = source.statistics + group.to(tl.int64) * (3 * CHANNELS) + channel
    mean = tl.load(statistics)
    inverse_std = tl.load(statistics + CHANNELS)
    padding = (k == 9 * CHANNELS).to(tl.float32)[None, :] if ONES else 0.0
    if values.dtype == tl.float32:
        normalised = tl.where(inside, (values - mean[None, :]) * inverse_std[None, :], padding)
    else:
        # This takes one multiply-add, whose cancellation is far below the rounding of 16 bits. A
        # select at the end would come after the values are packed in pairs, and cost three times as
        # much.
        shift = tl.where(inside, -(mean * inverse_std)[None, :], padding)
        normalised = values.to(tl.float32) * inverse_std[None, :] + shift
    return normalised


@triton.jit
def load_hardest(
    grad_output: Block, term: Block, images: Block, image: Block, valid: Block
) -> Block:
    table = grad_output.hardest + (grad_output.hardest_start - 2)
    return tl.load(table + term * images + image, mask=valid, other=0)


@triton.jit
def live_row(grad_output: Block, images: Block, image: Block, slot: Block, valid: Block) -> Block:
    """Maps a slot to its image's row. Slot 0 is the positive, and then come the hardest negatives.

    Two slots may be the same row. Each then takes its own term, and the sum is the same.
    """
    return (
        slot
        if grad_output.dense
        else load_hardest(grad_output, slot - 1, images, image, valid & (slot > 0))
    )


@triton.jit
def is_live_in(
    grad_output: Block, term: Block, images: Block, image: Block, slot: Block, valid: Block
) -> Block:
    if grad_output.all_negatives:
        hardest = slot
    elif grad_output.dense:
        hardest = load_hardest(grad_output, term, images, image, valid)
    else:
        hardest = term + 1
    return valid & ((slot == 0) | (slot == hardest))


@triton.jit
def load_grad_energy(
    grad_output: Block, images: Block, image: Block, slot: Block, valid: Block
) -> Block:
    live = is_live_in(grad_output, 0, images, image, slot, valid)
    return tl.load(grad_output.grad_energy + 2 * image + tl.minimum(slot, 1), mask=live, other=0.0)


@triton.jit
def grad_output_terms(
    grad_output: Block,
    images: Block,
    group_size: Block,
    group: Block,
    image: Block,
    slot: Block,
    row: Block,
    valid: Block,
    channel: Block,
) -> Block:
    """Returns the factors of grad_output that are the same at every pixel of a row:

        grad_output = slope (h - centre) + shift + gain grad_inputs

    In float32 the centre is the mean, so that a large mean does not cancel. In 16 bits the rounding
    is far above that loss, and the centre is zero.
    """
    CHANNELS: tl.constexpr = grad_output.channels
    real = channel < CHANNELS
    slope = tl.zeros((row.shape[0], channel.shape[0]), tl.float32)
    if grad_output.own and not grad_output.down:
        slope += load_grad_energy(grad_output, images, image, slot, valid)[:, None]
    shift, centre, gain = 0.0, 0.0, 0.0
    if grad_output.upper_losses > 0:
        groups = tl.cdiv(images, group_size)
        plain = tl.zeros(channel.shape, tl.float32)
        weighted = tl.zeros(channel.shape, tl.float32)
        for upper in tl.static_range(grad_output.upper_losses):
            sums = (
                grad_output.sums + (upper * groups + group).to(tl.int64) * (2 * CHANNELS) + channel
            )
            plain += tl.load(sums, mask=real, other=0.0)
            weighted += tl.load(sums + CHANNELS, mask=real, other=0.0)
        statistics = grad_output.statistics + group.to(tl.int64) * (3 * CHANNELS) + channel
        mean = tl.load(statistics, mask=real, other=0.0)[None, :]
        gain = tl.load(statistics + CHANNELS, mask=real, other=0.0)[None, :]
        _, count = group_extent(group, images, group_size)
        n = count.to(tl.float32) * (
            grad_output.statistics_rows * grad_output.height * grad_output.width
        )
        share = tl.where(row < grad_output.statistics_rows, 1.0 / n, 0.0)[:, None]
        tilt, lift = weighted[None, :] * gain * gain, plain[None, :] * gain
        if grad_output.h.dtype.element_ty.is_fp32():
            shift, centre = slope * mean - share * lift, mean
        else:
            shift = share * (tilt * mean - lift)
        slope -= share * tilt
    return slope, shift, centre, gain


@triton.jit
def load_grad_output(
    grad_output: Block,
    terms: Block,
    images: Block,
    image: Block,
    slot: Block,
    row: Block,
    y: Block,
    x: Block,
    valid: Block,
    first_channel: Block,
    BLOCK: tl.constexpr,
    UNPOOL: tl.constexpr,
    SCALE_IN_EPILOGUE: tl.constexpr,
) -> Block:
    """Loads a block (positions, BLOCK channels) of grad_output, which is zero outside the map.

        unpool([h > 0] (grad_energy h + inverse_std (grad_inputs - (S1 + S2 normalised h) / n)))

    The last term is the gradient through batch norm's statistics, and reaches only the n values
    that they were taken over. With ``UNPOOL`` = 1, (y, x) are on the convolution's grid, and with 0
    on that of h. With ``SCALE_IN_EPILOGUE`` there are no grad_inputs and the caller multiplies its
    result by ``grad_energy``, so h goes to the matrix unit as it is stored.
    """
    CHANNELS: tl.constexpr = grad_output.channels
    ROW_SIZE: tl.constexpr = grad_output.height * grad_output.width * CHANNELS
    inside = (
        valid
        & (y.to(tl.uint32) < grad_output.height << UNPOOL)
        & (x.to(tl.uint32) < grad_output.width << UNPOOL)
    )
    channel = first_channel + tl.arange(0, BLOCK)
    real = channel < CHANNELS
    mask = inside[:, None] & real[None, :]
    within = ((y >> UNPOOL) * grad_output.width + (x >> UNPOOL)) * CHANNELS
    start = (image * grad_output.rows + row).to(tl.int64) * ROW_SIZE + within
    h = tl.load((grad_output.h + start)[:, None] + channel[None, :], mask=mask, other=0.0)
    if UNPOOL:
        # Four pool indices are loaded as one word, since a load of bytes would impose its layout on
        # the matrix unit's operands.
        four = first_channel // 4 + tl.arange(0, BLOCK // 4)
        words = grad_output.pool_indices.to(tl.pointer_type(tl.int32)) + (
            image * grad_output.rows + row
        ).to(tl.int64) * (ROW_SIZE // 4)
        words += ((y >> 1) * grad_output.width + (x >> 1)) * (CHANNELS // 4)
        choices = tl.load(
            words[:, None] + four[None, :],
            mask=inside[:, None] & (four < CHANNELS // 4)[None, :],
            other=0,
        )
        choices ^= (((y & 1) * 2 + (x & 1)) * 0x01010101)[:, None]
        taken = (
            tl.reshape(choices[:, :, None] & (3 << 8 * tl.arange(0, 4))[None, None, :], h.shape)
            == 0
        )
    if SCALE_IN_EPILOGUE:
        result = tl.where(taken, h, 0.0) if UNPOOL else h
    else:
        h = h.to(tl.float32)
        slope, shift, centre, gain = terms
        if grad_output.upper_losses > 0:
            result = slope * (h - centre if grad_output.h.dtype.element_ty.is_fp32() else h) + shift
        elif not grad_output.down:
            result = slope * h
        if grad_output.own and grad_output.down:
            cell = (
                (y >> UNPOOL).to(tl.uint32)
                * grad_output.down
                // grad_output.height
                * grad_output.across
            )
            cell += (x >> UNPOOL).to(tl.uint32) * grad_output.across // grad_output.width
            grad_energies = grad_output.grad_energy + image.to(tl.int64) * (
                grad_output.down * grad_output.across * CHANNELS
            )
            grad_energies += (
                tl.minimum(cell, grad_output.down * grad_output.across - 1).to(tl.int32) * CHANNELS
            )
            anywhere = valid[:, None] & real[None, :]  # h is zero outside the map
            own = tl.load(grad_energies[:, None] + channel[None, :], mask=anywhere, other=0.0) * h
            result = result + own if grad_output.upper_losses > 0 else own
        for upper in tl.static_range(grad_output.upper_losses):
            if grad_output.dense_grad_inputs:
                live = inside
                place = (upper * images + image).to(tl.int64) * grad_output.rows + row
            else:
                live = inside & is_live_in(
                    grad_output, grad_output.own + upper, images, image, slot, valid
                )
                place = (upper * images + image).to(tl.int64) * 2 + tl.minimum(slot, 1)
            grad_input = (grad_output.grad_inputs + place * ROW_SIZE + within)[:, None] + channel[
                None, :
            ]
            received = tl.load(grad_input, mask=live[:, None] & real[None, :], other=0.0)
            result += gain * received.to(tl.float32)
        zero = 0.0 * images  # unlike a constant, it keeps the select ahead of 16-bit packing
        if grad_output.upper_losses > 0:
            result = tl.where((h > 0) & taken if UNPOOL else h > 0, result, zero)
        elif UNPOOL:
            result = tl.where(taken, result, zero)
    return result


@triton.jit
def narrow(values: Block, DTYPE: tl.constexpr) -> Block:
    """Casts a gradient for storage or a matrix unit. In float16 it saturates, and
    never overflows."""
    if DTYPE.is_fp16() and values.dtype.is_fp32():
        values = tl.minimum(tl.maximum(values, -65504.0), 65504.0)
    return values.to(DTYPE)
