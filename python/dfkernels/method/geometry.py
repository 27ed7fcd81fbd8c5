"""Describes one convolution by its sizes alone, which is all that a kernel knows of a layer."""

from dataclasses import dataclass
from typing import Final

# Kernels keep channels last and pad them to one 64-byte line of float32.
CHANNEL_MULTIPLE: Final = 16
MOST_TAPS: Final = 4096  # of a convolution's filter: scratch memory and compiled loops grow with it


def pad_channels(channels: int, multiple: int = CHANNEL_MULTIPLE) -> int:
    return -(-channels // multiple) * multiple


@dataclass(frozen=True)
class Geometry:
    """Holds the sizes of a convolution, and of any pool after it.

    A signal is a map of one line. A dense layer is a filter, and a stride, of the whole map's size.
    """

    in_channels: int
    out_channels: int
    height: int  # these two are the input's
    width: int
    pool: bool = False  # of 2x2 pixels, or of two if there is only one line
    planar: bool = False  # the input is (C, H, W) and not padded, as suits a few channels
    kernel_height: int = 3
    kernel_width: int = 3
    stride_height: int = 1
    stride_width: int = 1
    padding_height: int = 1
    padding_width: int = 1
    depthwise: bool = False
    channel_multiple: int = CHANNEL_MULTIPLE  # only the kernels for microcontrollers have another

    def __str__(self) -> str:
        channels = f"{self.in_channels} to {self.out_channels}{'p' * self.pool}"
        taps = "" if self.is_usual else ", {}x{} by {}x{}".format(*self.kernel, *self.stride)
        return f"{channels}{' depthwise' * self.depthwise}{taps}, {self.height}x{self.width}"

    @property
    def kernel(self) -> tuple[int, int]:
        return self.kernel_height, self.kernel_width

    @property
    def stride(self) -> tuple[int, int]:
        return self.stride_height, self.stride_width

    @property
    def padding(self) -> tuple[int, int]:
        return self.padding_height, self.padding_width

    @property
    def is_usual(self) -> bool:
        """Tells whether it is a 3x3 convolution that keeps the map's size."""
        sizes = self.kernel, self.stride, self.padding
        return sizes == ((3, 3), (1, 1), (1, 1)) and not self.depthwise

    @property
    def taps(self) -> int:
        return self.kernel_height * self.kernel_width

    @property
    def filter_channels(self) -> int:
        """Returns how many input channels one output channel sees."""
        return 1 if self.depthwise else self.in_channels

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.out_channels, self.filter_channels, *self.kernel

    @property
    def packed(self) -> tuple[int, int, int]:
        """Returns the shape in which the kernels store a weight's gradient and optimiser state."""
        return self.taps, 1 if self.depthwise else self.in_padded, self.out_padded

    @property
    def conv_height(self) -> int:
        room = self.height + 2 * self.padding_height - self.kernel_height
        return room // self.stride_height + 1

    @property
    def conv_width(self) -> int:
        return (self.width + 2 * self.padding_width - self.kernel_width) // self.stride_width + 1

    @property
    def pool_down(self) -> bool:
        return bool(self.pool and self.conv_height > 1)

    @property
    def out_height(self) -> int:
        return self.conv_height // (1 + self.pool_down)

    @property
    def out_width(self) -> int:
        return self.conv_width // (1 + self.pool)

    @property
    def span(self) -> tuple[int, int]:
        """Returns how many pixels of the input, down and across, make one of the output."""
        return self.stride_height << self.pool_down, self.stride_width << self.pool

    @property
    def products(self) -> int:
        """Returns the multiplications for one row."""
        pixels = self.conv_height * self.conv_width
        return pixels * self.taps * self.filter_channels * self.out_channels

    @property
    def in_padded(self) -> int:
        return pad_channels(self.in_channels, 1 if self.planar else self.channel_multiple)

    @property
    def out_padded(self) -> int:
        return pad_channels(self.out_channels, self.channel_multiple)

    @property
    def size(self) -> int:
        """Returns how many values one row of the output has."""
        return self.out_height * self.out_width * self.out_channels

    @property
    def stored(self) -> tuple[int, int, int]:
        """Returns the shape in which the kernels store one row of the output."""
        return self.out_height, self.out_width, self.out_padded
