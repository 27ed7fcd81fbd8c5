"""Runs one launch on private copies of its tensors, each between two guard bands."""

import dataclasses

import torch

BAND = 256
SENTINEL = (
    117  # as an index it is out of range; a float band holds NaN, which spreads if it is read
)


def poison(tensor):
    return tensor.fill_(torch.nan if tensor.is_floating_point() else SENTINEL)


def extent(tensor):
    """Returns how many values lie from a tensor's first to its last."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    return tensor.numel() and 1 + sum((side - 1) * stride for side, stride in axes)


class Guards:
    def __init__(self):
        self.copies = []

    def wrap(self, value):
        if isinstance(value, torch.Tensor):
            whole = poison(torch.empty(extent(value) + 2 * BAND, dtype=value.dtype))
            inner = whole.as_strided(value.shape, value.stride(), BAND).copy_(value.detach())
            self.copies.append((value, whole, whole.clone()))
            return inner
        if dataclasses.is_dataclass(value):
            return dataclasses.replace(value, **self.wrap(vars(value)))
        if isinstance(value, dict):
            return {name: self.wrap(item) for name, item in value.items()}
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self.wrap, value))
        return value

    def finish(self):
        """Checks the bands, and copies back and returns the tensors that were written."""
        written = []
        for original, whole, before in self.copies:
            now, then = whole.view(torch.uint8), before.view(torch.uint8)
            band = BAND * whole.element_size()
            assert torch.equal(now[:band], then[:band]), "a write before a buffer"
            assert torch.equal(now[-band:], then[-band:]), "a write past a buffer"
            if not torch.equal(now, then):
                original.data.copy_(whole.as_strided(original.shape, original.stride(), BAND))
                written.append(original)
        return written
