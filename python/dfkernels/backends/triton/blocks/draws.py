"""Draws the random numbers of a step, exactly as ``method/draws.py`` does."""

import triton
import triton.language as tl
from triton.language import constexpr

from .signature import Block


@triton.jit
def mix(x: Block) -> Block:
    x = (x ^ (x >> 16)) * 0x85EBCA6B
    x = (x ^ (x >> 13)) * 0xC2B2AE35
    return x ^ (x >> 16)


@triton.jit
def hashed(key: Block, step_ptr: Block, position: Block) -> Block:
    key = tl.cast(key, tl.uint32)
    return mix(mix(mix(key + tl.load(step_ptr).to(tl.uint32)) ^ key) + position.to(tl.uint32))


@triton.jit
def draw_noise(key: Block, step_ptr: Block, position: Block) -> Block:
    first = hashed(key, step_ptr, position)
    radius = tl.sqrt(-2 * tl.log(((first >> 8) + 1).to(tl.float32) / 16777216.0))
    return radius * tl.cos((mix(first + 1) >> 8).to(tl.float32) * (6.283185307179586 / 16777216.0))


@triton.jit
def draw_wrong_labels(
    stream: Block, true: Block, classes: Block, rows: Block, BLOCK_ROWS: constexpr
) -> Block:
    """Returns an (images, BLOCK_ROWS) block whose columns 1 to N are distinct wrong labels."""
    row = tl.arange(0, BLOCK_ROWS)[None, :]
    chosen = tl.full((stream.shape[0], BLOCK_ROWS), -1, tl.int32)
    for k in range(rows - 1):
        last = classes - rows + k
        candidate = (mix(stream + k) % (last + 1).to(tl.uint32)).to(tl.int32)
        taken = tl.max((chosen == candidate[:, None]).to(tl.int32), axis=1) > 0
        chosen = tl.where(row == k + 1, tl.where(taken, last, candidate)[:, None], chosen)
    return chosen + (chosen >= true[:, None])
