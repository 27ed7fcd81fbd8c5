"""Brings a network's input into units that suit batch norm, whatever units it came in.

Training, prediction, ONNX and the learner all take their input through one ``InputStage``.
``docs/data.md`` describes it under "Units".
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

from .checks import as_images, as_tensor
from .checks.arrays import LARGEST_PIXEL
from .checks.doubts import refuse
from .checks.scale import MOST_COLOURS, in_unit_range, scale_binary
from .device_copy import upload

EPSILON: Final = 1e-5  # of batch norm
NAME: Final = "input_stage"  # of the table, in a file and in a ``state_dict``
# A channel's reach is how far from its median all but the most extreme rows stay. It becomes this
# small a number so that batch norm's epsilon limits how much a channel is magnified when it happens
# to be constant in a group: to ten times its reach.
REACH: Final = 10 * EPSILON**0.5
ROWS_WITHIN: Final = 0.95
BOUND: Final = 4  # reaches
LEAST_SPREAD: Final = 0.03  # of values that are left as they are: ten times the root of epsilon
LOOKED_AT: Final = 32  # rows of a batch, whose scale is checked


@dataclass(frozen=True, eq=False)
class InputStage:
    """Computes ``clamp((x - offset) * gain, -bound, bound)``, with those three for each channel."""

    table: Tensor | None = None  # (3, channels), on the CPU. Without it, values pass as they are
    pixels: bool = True  # integers are divided by their full scale, and are not plain numbers
    binary: bool = False  # the training pixels were only the integers 0 and 1
    unit_range: bool = True  # they lay within 0 to 1
    columns: tuple[str, ...] = ()  # the features' names, by which a table's columns are ordered
    _rows: dict[torch.device, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": {}}

    @cached_property
    def keeps_bytes(self) -> bool:
        """Tells whether 8-bit pixels need only be divided by 255."""
        rows = [] if self.table is None else self.table.T.tolist()
        return all((offset, gain) == (0, 1) and bound >= 1 for offset, gain, bound in rows)

    def read(self, value: Any, shape: tuple[int, int, int]) -> Tensor:
        """Views what a user gave as (B, C, H, W), of floats or of 8-bit pixels."""
        images = as_images(as_tensor("images", value), shape, self.pixels)
        return scale_binary(images) if self.binary else images

    def __call__(self, images: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        if self.table is None or (images.dtype == torch.uint8 and self.keeps_bytes):
            return as_floats(images, dtype)
        offsets, gains, lows, highs = self.rows_on(images.device)
        values = as_floats(images, torch.promote_types(dtype, torch.float32))
        if not self.keeps_bytes:
            values = (values - offsets).mul_(gains)
        return as_floats(values.clamp(lows, highs), dtype)

    def rows_on(self, device: torch.device) -> tuple[Tensor, ...]:
        """Returns the offsets, gains and both bounds. They are kept for CUDA graphs to point to."""
        if (rows := self._rows.get(device)) is None:
            table = torch.tensor([[0.0], [1], [0]]) if self.table is None else self.table
            with torch.inference_mode(False):
                offsets, gains, bounds = upload(table.clone(), device)[..., None, None]
                rows = offsets, gains, -bounds, bounds
            self._rows.update({} if torch.compiler.is_compiling() else {device: rows})
        return rows

    def fitted(self, sample: Tensor, are_images: bool) -> "InputStage":
        """Returns the stage for training data of which this is a fair sample."""
        floats = as_floats(sample.cpu(), torch.float32)
        if are_images and self.unit_range:
            variances = floats.square().mean(dim=(0, 2, 3)) - floats.mean(dim=(0, 2, 3)).square()
            if variances.min() >= LEAST_SPREAD**2:
                table = torch.tensor([[0.0], [1], [BOUND]]).repeat(1, len(variances))
                return replace(self, table=table)
        offsets = medians_of(floats)
        extents = (floats - offsets[:, None, None]).abs_().amax(dim=(2, 3)).T.contiguous()
        reaches = floats.new_tensor([*map(_reach, extents)])
        gains = torch.where(reaches > 0, REACH / reaches.clamp(min=1e-37), 0)
        bounds = torch.full_like(gains, BOUND * REACH)
        return replace(self, table=torch.stack([offsets, gains, bounds]))

    def take_moments(self, old: "InputStage", mean: Tensor, variance: Tensor) -> None:
        """Converts statistics of another stage's output to those of this one's, in place."""
        (offsets, gains), (old_offsets, old_gains) = (
            (row.flatten() for row in each.rows_on(mean.device)[:2]) for each in (self, old)
        )
        ratios = torch.where(old_gains > 0, gains / old_gains, 0)
        mean.mul_(ratios).add_((old_offsets - offsets) * gains)
        variance.mul_(ratios.square())

    def begun(self, batch: Tensor) -> "InputStage":
        """Returns the stage for data of which only one batch is known. That cannot tell an outlier
        from a rare value, so nothing is bounded, and values that batch norm can take stay."""
        spread, mean = torch.std_mean(as_floats(batch, torch.float32), (0, 2, 3), correction=0)
        if ((spread == 0) | (spread >= LEAST_SPREAD * mean.abs().clamp(min=1))).all():
            return self
        gains = torch.where(spread > 0, 1 / spread.clamp(min=1e-37), 1)
        bounds = torch.full_like(mean, LARGEST_PIXEL)
        return replace(self, table=torch.stack([mean, gains, bounds]).cpu())

    def check_scale(
        self, images: Tensor, moments: Callable[[], Tensor], what: str = "the input"
    ) -> None:
        """Refuses a batch that is in other units than the training data. ``moments`` gives
        the mean and the variance (2, channels) of that data, as it leaves this stage."""
        some = images[:: -(-len(images) // LOOKED_AT)]
        if self.unit_range and self.keeps_bytes and self.pixels and _are_plain_pixels(some):
            return
        mean, variance = moments().detach().float().cpu()
        if are_initial(mean, variance):
            return
        is_unit = self.pixels and in_unit_range(some)
        if gap := self._gap(some.detach().cpu(), is_unit, mean, variance):
            refuse("scale", f"{what} is on another scale than the training data: {gap}")

    def _gap(self, some: Tensor, is_unit: bool, mean: Tensor, variance: Tensor) -> str | None:
        """A few wild values are no gap, and neither is one quiet row."""
        offsets, gains, _, bounds = self.rows_on(some.device)
        values = (as_floats(some, torch.float32) - offsets) * gains
        sizes = (values - mean[:, None, None]).abs() * (variance + EPSILON).rsqrt()[:, None, None]
        far = (sizes > 16) & (values.abs() > bounds * (bounds < LARGEST_PIXEL))
        shares = far.float().mean(dim=(2, 3)).median(dim=0).values
        if values[:, 0].numel() >= 16 and shares.max() > 0.05:
            row = int(far[:, channel := int(shares.argmax())].flatten(1).any(dim=1).byte().argmax())
            size = as_floats(some[row, channel], torch.float32).abs().max()
            return f"channel {channel} lies far outside it in most rows, with sizes of {size:.3g}"
        ratios = values.var(dim=(0, 2, 3), correction=0) / variance
        ratios, are_features = ratios[ratios > 0], some[0, 0].numel() == 1  # which may be sparse
        are_images = self.pixels and len(mean) <= MOST_COLOURS and min(some.shape[2:]) > 1
        judged = float(are_features or are_images)  # by their widest channel, and signals by each
        if (len(some) >= 16 or are_images) and len(ratios) and ratios.quantile(judged) < 30**-2:
            return "it varies over 30 times less"
        if not are_images:
            return None
        centres = offsets.flatten() + mean / gains.flatten()
        spreads = variance.sqrt() / gains.flatten()
        was_wide = bool(((centres - 0.5).abs() + spreads > 0.75).all())
        if is_unit and was_wide and not self.unit_range and len(ratios):
            return "its pixels go from 0 to 1, or are uint8, and those went beyond"
        outside = (as_floats(some, torch.float32) - 0.5).abs() > 0.75
        if self.unit_range and not was_wide and outside.float().mean(dim=(1, 2, 3)).median() > 0.05:
            return "its pixels go well beyond 0 to 1, and those did not"
        return None


def as_floats(images: Tensor, dtype: torch.dtype) -> Tensor:
    return images.to(dtype) / 255 if images.dtype == torch.uint8 else images.to(dtype)


def moments_of(values: Tensor) -> Tensor:
    """Returns the mean and the variance of each channel, as (2, channels)."""
    return torch.stack(torch.var_mean(values, dim=(0, 2, 3), correction=0)[::-1])


def medians_of(images: Tensor) -> Tensor:
    """Returns the median of each channel."""
    return images.movedim(1, 0).flatten(1).contiguous().median(dim=1).values


def are_initial(mean: Tensor, variance: Tensor) -> bool:
    """Tells whether running statistics are still those of a network that was never trained."""
    return bool(not mean.any() and (variance == 1).all())


def _are_plain_pixels(images: Tensor) -> bool:
    if images.dtype == torch.uint8:
        return True
    return images.amin().item() >= 0 and 0.1 < images.amax().item() <= 1


def _reach(extents: Tensor) -> float:
    """Takes each row's greatest distance from the median. Equal distances count once, so neither a
    logger's mark for a missing value nor the zeros of sparse data decide, however common."""
    ordered = np.sort(extents.numpy())
    distinct = ordered[np.diff(ordered, prepend=0) > 0]
    return float(distinct[int(ROWS_WITHIN * (len(distinct) - 1))]) if len(distinct) else 0
