"""What the kernels form as they load: the normalised input, and the error.

Offsets of whole rows are 64-bit. Offsets within a row are 32-bit, and the launcher checks that
they fit.
"""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def group_extent(group: Block, images: Block, group_size: Block) -> Block:
    """A group's first image, and how many it has."""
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
    """A block (positions, k) of the implicit im2col matrix: normalised, then padded with zeros.

    ``row`` counts from the start of the chunk, and ``k = tap * channels + channel``. With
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
        # One multiply-add: what it loses to cancellation is far below a half's rounding. A choice
        # made last would be made after halves are packed in pairs, at three times the cost.
        shift = tl.where(inside, -(mean * inverse_std)[None, :], padding)
        normalised = values.to(tl.float32) * inverse_std[None, :] + shift
    return normalised


@triton.jit
def load_hardest(error: Block, term: Block, images: Block, image: Block, valid: Block) -> Block:
    table = error.hardest + (error.hardest_start - 2)
    return tl.load(table + term * images + image, mask=valid, other=0)


@triton.jit
def live_row(error: Block, images: Block, image: Block, slot: Block, valid: Block) -> Block:
    """Which of its image's rows a live slot is: the positive, then each term's hardest negative.

    Two slots may be the same row. Each then takes its own term, and the sum is the same.
    """
    return slot if error.dense else load_hardest(error, slot - 1, images, image, valid & (slot > 0))


@triton.jit
def is_live_in(
    error: Block, term: Block, images: Block, image: Block, slot: Block, valid: Block
) -> Block:
    if error.pulls_all:
        hardest = slot
    elif error.dense:
        hardest = load_hardest(error, term, images, image, valid)
    else:
        hardest = term + 1
    return valid & ((slot == 0) | (slot == hardest))


@triton.jit
def load_pull(error: Block, images: Block, image: Block, slot: Block, valid: Block) -> Block:
    live = is_live_in(error, 0, images, image, slot, valid)
    return tl.load(error.pull + 2 * image + tl.minimum(slot, 1), mask=live, other=0.0)


@triton.jit
def error_terms(
    error: Block,
    images: Block,
    group_size: Block,
    group: Block,
    image: Block,
    slot: Block,
    row: Block,
    valid: Block,
    channel: Block,
) -> Block:
    """All of the joined error that is the same at every pixel of a row:

        slope (h - centre) + shift + gain messages

    In float32 the centre is the mean, lest a large one cancel. A half's rounding is far above that.
    """
    CHANNELS: tl.constexpr = error.channels
    real = channel < CHANNELS
    slope = tl.zeros((row.shape[0], channel.shape[0]), tl.float32)
    if error.own and not error.down:
        slope += load_pull(error, images, image, slot, valid)[:, None]
    shift, centre, gain = 0.0, 0.0, 0.0
    if error.senders > 0:
        groups = tl.cdiv(images, group_size)
        plain = tl.zeros(channel.shape, tl.float32)
        weighted = tl.zeros(channel.shape, tl.float32)
        for sender in tl.static_range(error.senders):
            sums = error.sums + (sender * groups + group).to(tl.int64) * (2 * CHANNELS) + channel
            plain += tl.load(sums, mask=real, other=0.0)
            weighted += tl.load(sums + CHANNELS, mask=real, other=0.0)
        statistics = error.statistics + group.to(tl.int64) * (3 * CHANNELS) + channel
        mean = tl.load(statistics, mask=real, other=0.0)[None, :]
        gain = tl.load(statistics + CHANNELS, mask=real, other=0.0)[None, :]
        _, count = group_extent(group, images, group_size)
        n = count.to(tl.float32) * (error.statistics_rows * error.height * error.width)
        share = tl.where(row < error.statistics_rows, 1.0 / n, 0.0)[:, None]
        tilt, lift = weighted[None, :] * gain * gain, plain[None, :] * gain
        if error.h.dtype.element_ty.is_fp32():
            shift, centre = slope * mean - share * lift, mean
        else:
            shift = share * (tilt * mean - lift)
        slope -= share * tilt
    return slope, shift, centre, gain


@triton.jit
def load_error(
    error: Block,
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
    PULL_LATER: tl.constexpr,
) -> Block:
    """A block (positions, BLOCK channels) of the joined error, in float32; zero outside the map.

        unpool([h > 0] (pull h + inverse_std (messages - (S1 + S2 normalised h) / n)))

    The last term is the gradient through the statistics, and reaches only the n values that they
    were taken over. With ``UNPOOL`` = 1, (y, x) are on the convolution's grid; with 0, on h's.
    With ``PULL_LATER`` there is no message and the caller scales its result by the row's pull, so
    that h goes to the matrix unit just as it is stored.
    """
    CHANNELS: tl.constexpr = error.channels
    ROW_SIZE: tl.constexpr = error.height * error.width * CHANNELS
    inside = (
        valid
        & (y.to(tl.uint32) < error.height << UNPOOL)
        & (x.to(tl.uint32) < error.width << UNPOOL)
    )
    channel = first_channel + tl.arange(0, BLOCK)
    real = channel < CHANNELS
    mask = inside[:, None] & real[None, :]
    within = ((y >> UNPOOL) * error.width + (x >> UNPOOL)) * CHANNELS
    start = (image * error.rows + row).to(tl.int64) * ROW_SIZE + within
    h = tl.load((error.h + start)[:, None] + channel[None, :], mask=mask, other=0.0)
    if UNPOOL:
        # Four choices a word: a load of bytes would give the matrix unit's operands their layout.
        four = first_channel // 4 + tl.arange(0, BLOCK // 4)
        words = error.choice.to(tl.pointer_type(tl.int32)) + (image * error.rows + row).to(
            tl.int64
        ) * (ROW_SIZE // 4)
        words += ((y >> 1) * error.width + (x >> 1)) * (CHANNELS // 4)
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
    if PULL_LATER:
        result = tl.where(taken, h, 0.0) if UNPOOL else h
    else:
        h = h.to(tl.float32)
        slope, shift, centre, gain = terms
        if error.senders > 0:
            result = slope * (h - centre if error.h.dtype.element_ty.is_fp32() else h) + shift
        elif not error.down:
            result = slope * h
        if error.own and error.down:
            cell = (y >> UNPOOL).to(tl.uint32) * error.down // error.height * error.across
            cell += (x >> UNPOOL).to(tl.uint32) * error.across // error.width
            pulls = error.pull + image.to(tl.int64) * (error.down * error.across * CHANNELS)
            pulls += tl.minimum(cell, error.down * error.across - 1).to(tl.int32) * CHANNELS
            anywhere = valid[:, None] & real[None, :]  # h is zero outside the map
            own = tl.load(pulls[:, None] + channel[None, :], mask=anywhere, other=0.0) * h
            result = result + own if error.senders > 0 else own
        for sender in tl.static_range(error.senders):
            if error.dense_messages:
                live = inside
                place = (sender * images + image).to(tl.int64) * error.rows + row
            else:
                live = inside & is_live_in(error, error.own + sender, images, image, slot, valid)
                place = (sender * images + image).to(tl.int64) * 2 + tl.minimum(slot, 1)
            message = (error.messages + place * ROW_SIZE + within)[:, None] + channel[None, :]
            received = tl.load(message, mask=live[:, None] & real[None, :], other=0.0)
            result += gain * received.to(tl.float32)
        zero = 0.0 * images  # unlike a constant, it keeps the choice ahead of the packing of halves
        if error.senders > 0:
            result = tl.where((h > 0) & taken if UNPOOL else h > 0, result, zero)
        elif UNPOOL:
            result = tl.where(taken, result, zero)
    return result


@triton.jit
def narrow(values: Block, DTYPE: tl.constexpr) -> Block:
    """Casts an error for storage or a matrix unit. float16 saturates rather than overflows."""
    if DTYPE.is_fp16() and values.dtype.is_fp32():
        values = tl.minimum(tl.maximum(values, -65504.0), 65504.0)
    return values.to(DTYPE)
