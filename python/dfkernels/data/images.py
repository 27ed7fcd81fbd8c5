"""Decodes image files, and Pillow's images, to the pixels that a network takes."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, Final, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageOps
from torch import Tensor

from . import deep_images
from .deep_images import LIGHT, LUMA, Header, as_shown
from .limits import LARGEST_IMAGE

Shape = tuple[int, int, int]  # channels, height and width

# Pillow reads more, but some of those formats run other programs.
FORMATS: Final = "JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM"
SUFFIXES: Final = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".pnm"),
)
_GREY: Final = "1", "L", "LA", "I", "F"


class EncodedImage(NamedTuple):
    """Holds the bytes of an image file that was embedded in other data."""

    name: str
    content: bytes | NDArray[np.uint8]

    def __str__(self) -> str:
        return self.name


Source = str | EncodedImage | Image.Image


class Opened(NamedTuple):
    """Holds an image whose pixels have not been read yet."""

    image: Image.Image | None  # None if Pillow would not read it whole
    header: Any = None  # a `Header`, if it is a TIFF or a deep PNG
    file: Any = None

    def bands(self, channels: int) -> Sequence[Image.Image]:
        """Returns the channels, with white at 255."""
        if self.image is not None:
            if channels not in (1, 3):
                raise ValueError(f"files like it give 1 or 3 channels, and {channels} are needed")
            return _bands(self.image, channels)
        bands = as_shown(*deep_images.read_values(self.file, self.header), self.header)
        if len(bands) == 1:
            bands = bands.repeat(channels if channels == 3 else 1, axis=0)
        elif channels == 1 and len(bands) >= 3:
            bands = np.tensordot(np.float32(LUMA), bands[:3], 1)[None]  # type: ignore[arg-type]
        if len(bands) < channels:
            raise ValueError(f"it has {len(bands)} band(s), and {channels} are needed")
        return [Image.fromarray(255 * band) for band in bands[:channels]]


def _file_of(source: str | EncodedImage) -> IO[bytes]:
    return open(source, "rb") if isinstance(source, str) else io.BytesIO(bytes(source.content))


@contextmanager
def opened(source: Source) -> Iterator[Opened]:
    try:
        if isinstance(source, Image.Image):
            yield Opened(_checked(source).copy())
            return
        with _file_of(source) as file:
            if (header := deep_images.read_header(file)) and header.deep:
                yield Opened(None, header, file)
                return
            with Image.open(file, formats=FORMATS) as image:
                yield Opened(_checked(image), header)
    except Image.DecompressionBombError as error:
        raise ValueError(f"{source} is too large: the limit is {LARGEST_IMAGE:,} pixels") from error
    except Exception as error:  # a decoder may raise anything on a damaged file
        raise ValueError(
            f"{source} is not a readable image ({error}): replace or remove it"
        ) from None


def _checked(image: Image.Image) -> Image.Image:
    if image.width * image.height > LARGEST_IMAGE:
        raise Image.DecompressionBombError(f"{image.width}x{image.height}")
    return image


def is_grey(image: Image.Image) -> bool:
    return image.mode.partition(";")[0] in _GREY


def _bands(image: Image.Image, channels: int) -> Sequence[Image.Image]:
    """Returns the channels upright, with white at 255 and a plain ground behind transparency."""
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode[0] in "IF":  # Pillow's own conversion would clip these at 255
        header = Header(0, 0, 1, 0, floats := image.mode == "F", white=1 if floats else 65535)
        grey = as_shown(np.asarray(image)[..., None], image.info.get("transparency"), header)[0]
        return [Image.fromarray(255 * grey)] * channels
    if image.has_transparency_data:
        image = image.convert("RGBA")
        seen = np.asarray(image.convert("L"))[np.asarray(image.getchannel("A")) > 0]
        ground = "black" if seen.size and seen.min() >= LIGHT else "white"
        image = Image.alpha_composite(Image.new("RGBA", image.size, ground), image)
    return image.convert("L" if channels == 1 else "RGB").split()


def decode(path: Source, shape: Shape) -> NDArray[np.float32]:
    """Decodes an image. One of another size is scaled to cover ``shape``, and then cropped."""
    channels, height, width = shape
    with opened(path) as image:
        bands = image.bands(channels)
        if bands[0].size != (width, height):
            smooth = Image.Resampling.BILINEAR
            bands = [ImageOps.fit(band.convert("F"), (width, height), smooth) for band in bands]
        return np.stack([np.asarray(band, np.float32) for band in bands]) / np.float32(255)


def digest(source: Source) -> int:
    """Hashes an image as it is stored. Of a file, it reads only the length and the end."""
    with io.BytesIO(source.tobytes()) if isinstance(source, Image.Image) else _file_of(source) as f:
        return hash((f.seek(max(0, f.seek(0, io.SEEK_END) - (1 << 16))), f.read()))


def decode_all(paths: Sequence[Source], shape: Shape) -> Tensor:
    images = np.empty((len(paths), *shape), np.float32)
    for index, path in enumerate(paths):
        images[index] = decode(path, shape)
    return torch.from_numpy(images)
