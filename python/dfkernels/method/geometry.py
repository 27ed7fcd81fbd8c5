"""Describes one convolution by its sizes alone, which is all that a kernel knows of a layer."""

from dataclasses import dataclass
from typing import Final

# Kernels keep channels last and pad them to one 64-byte line of float32.
CHANNEL_MULTIPLE: Final = 16


def pad_channels(channels: int) -> int:
    return -(-channels // CHANNEL_MULTIPLE) * CHANNEL_MULTIPLE


@dataclass(frozen=True)
class Geometry:
    """Holds the sizes of a convolution that keeps its map's size, and of any pool after it."""

    in_channels: int
    out_channels: int
    height: int  # these two are the input's
    width: int
    pool: bool = False
    planar: bool = False  # the input is (C, H, W) and not padded, as suits a few channels
    kernel: int = 3  # the filter's side

    def __str__(self) -> str:
        channels = f"{self.in_channels} to {self.out_channels}{'p' * self.pool}"
        return f"{channels}, {self.height}x{self.width}"

    @property
    def taps(self) -> int:
        return self.kernel**2

    @property
    def weight_shape(self) -> tuple[int, int, int, int]:
        return self.out_channels, self.in_channels, self.kernel, self.kernel

    @property
    def packed(self) -> tuple[int, int, int]:
        """Returns the shape in which the kernels store a weight's gradient and optimiser state."""
        return self.taps, self.in_padded, self.out_padded

    @property
    def out_height(self) -> int:
        return self.height // 2 if self.pool else self.height

    @property
    def out_width(self) -> int:
        return self.width // 2 if self.pool else self.width

    @property
    def in_padded(self) -> int:
        return self.in_channels if self.planar else pad_channels(self.in_channels)

    @property
    def out_padded(self) -> int:
        return pad_channels(self.out_channels)

    @property
    def size(self) -> int:
        """Returns how many values one row of the output has."""
        return self.out_height * self.out_width * self.out_channels

    @property
    def stored(self) -> tuple[int, int, int]:
        """Returns the shape in which the kernels store one row of the output."""
        return self.out_height, self.out_width, self.out_padded
