"""Decodes image files, and Pillow's images, to the pixels that a network takes."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Final, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps
from torch import Tensor

from .limits import LARGEST_IMAGE

Shape = tuple[int, int, int]  # channels, height and width

# Pillow reads more, but some of those formats run other programs.
FORMATS: Final = "JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM"
SUFFIXES: Final = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".pnm"),
)
LONGEST_DEFAULT_SIDE: Final = 128  # time grows with the area, and photographs are huge
_GREY: Final = "1", "L", "LA", "I", "F"


# Strokes that are all at least this light would vanish on white, so they are laid on black.
LIGHT: Final = 224


class EncodedImage(NamedTuple):
    """Holds the bytes of an image file that was embedded in other data."""

    name: str
    content: bytes | NDArray[np.uint8]

    def __str__(self) -> str:
        return self.name


Source = str | EncodedImage | Image.Image


def _open(source: Source) -> Image.Image:
    if isinstance(source, Image.Image):
        return source.copy()
    file = io.BytesIO(bytes(source.content)) if isinstance(source, EncodedImage) else source
    return Image.open(file, formats=FORMATS)


@contextmanager
def _opened(path: Source) -> Iterator[Image.Image]:
    try:
        with _open(path) as image:
            if image.width * image.height > LARGEST_IMAGE:
                raise Image.DecompressionBombError(f"{image.width}x{image.height}")
            yield image
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"{path} is too large: the limit is {LARGEST_IMAGE:,} pixels ({error})"
        ) from None
    except Exception as error:  # a decoder may raise anything on a damaged file
        raise ValueError(
            f"{path} is not a readable image ({error}): replace or remove it"
        ) from None


def _is_grey(image: Image.Image) -> bool:
    return image.mode.partition(";")[0] in _GREY


def _bands(image: Image.Image, channels: int) -> Sequence[Image.Image]:
    """Returns the channels from 0 to 255, turned upright and with transparency laid on a plain
    ground."""
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode[0] in "IF":  # Pillow's own conversion would clip these at 255
        values, full = np.asarray(image, np.float32), 1 if image.mode == "F" else 65535
        if not (values.min() >= 0 and values.max() <= full):
            raise ValueError(
                f"its values go from {values.min()} to {values.max()}, not 0 to {full}"
            )
        return [Image.fromarray(values / np.float32(full / 255))] * channels
    if image.has_transparency_data:
        image = image.convert("RGBA")
        seen = np.asarray(image.convert("L"))[np.asarray(image.getchannel("A")) > 0]
        ground = "black" if seen.size and seen.min() >= LIGHT else "white"
        image = Image.alpha_composite(Image.new("RGBA", image.size, ground), image)
    return image.convert("L" if channels == 1 else "RGB").split()


def decode(path: Source, shape: Shape) -> NDArray[np.float32]:
    """Decodes an image. One of another size is scaled until it covers ``shape``, and
    then cropped."""
    channels, height, width = shape
    with _opened(path) as image:
        bands = _bands(image, channels)
        if bands[0].size != (width, height):
            bands = [
                ImageOps.fit(band.convert("F"), (width, height), Image.Resampling.BILINEAR)
                for band in bands
            ]
        return np.stack([np.asarray(band, np.float32) for band in bands]) / np.float32(255)


def decode_all(paths: Sequence[Source], shape: Shape) -> Tensor:
    if shape[0] not in (1, 3):
        raise ValueError(f"image files give 1 or 3 channels, but the network takes {shape[0]}")
    images = np.empty((len(paths), *shape), np.float32)
    for index, path in enumerate(paths):
        images[index] = decode(path, shape)
    return torch.from_numpy(images)


@dataclass
class ImageSizes:
    """Counts the sizes of some images, and notes whether any has colour."""

    sizes: Counter[tuple[int, int]] = field(default_factory=Counter)
    colour: bool = False

    def add(self, source: Source) -> None:
        """Checks an image's header, and counts it."""
        with _opened(source) as image:
            # TIFF is turned as it is opened; the others only by `exif_transpose`.
            turned = "exif" in image.info and image.format != "TIFF"
            turned = turned and image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
            self.sizes[image.size if turned else (image.height, image.width)] += 1
            if not self.colour and not _is_grey(image):  # grey pictures are often saved as RGB
                red, green, blue = (band.tobytes() for band in _bands(image, 3))
                self.colour = not red == green == blue

    def shape(self, size: tuple[int, int] | None) -> Shape:
        """Returns the input shape. It has the commonest size unless ``size`` is given, and one
        channel if no image has colour."""
        if size is None:
            height, width = max(self.sizes, key=lambda each: (self.sizes[each], each))
            scale = min(1, LONGEST_DEFAULT_SIDE / max(height, width))
            size = max(1, round(height * scale)), max(1, round(width * scale))
        return 3 if self.colour else 1, *size
