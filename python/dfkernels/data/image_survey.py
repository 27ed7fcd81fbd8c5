"""Looks over a set of image files, to choose an input shape and to find what that shape loses."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np
from PIL import ExifTags, Image

from ..checks.doubts import refuse
from .deep_images import TRANSPOSED
from .images import Opened, Shape, Source, decode, is_grey, opened

LONGEST_DEFAULT_SIDE: Final = 128  # time grows with the area, and photographs are huge
LEAST_KEPT, MOST_CROPPED = 0.5, 0.1  # of an image's area, and of the images


class ImageSurvey:
    def __init__(self, files: Iterable[Source] = (), colour: bool = False) -> None:
        self.sizes, self.colour = Counter[tuple[int, int]](), colour
        self.floats: list[Source] = []  # the files of floating-point values
        self.bands = 0  # the most that a file has, if they are not just grey or colour
        self.losses: dict[tuple[str, str], list[Source]] = {}  # the files, by what they lose
        for file in files:
            self.add(file)

    def add(self, source: Source) -> None:
        """Checks an image's header, and counts it."""
        with opened(source) as found:
            image, header = found.image, found.header
            if header.floats if header else image is not None and image.mode == "F":
                self.floats.append(source)
            for loss in _losses(found):
                self.losses.setdefault(loss, []).append(source)
            if image is None:
                turned = header.orientation in TRANSPOSED
                self.sizes[header[1::-1] if turned else header[:2]] += 1
                self.colour |= header.bands == 3
                self.bands = max(self.bands, 0 if header.bands in (1, 3) else header.bands)
                return
            # TIFF is turned as it is opened; the others only by `exif_transpose`.
            turned = "exif" in image.info and image.format != "TIFF"
            turned = turned and image.getexif().get(ExifTags.Base.Orientation) in TRANSPOSED
            self.sizes[image.size if turned else (image.height, image.width)] += 1
            if not self.colour and not is_grey(image):  # grey pictures are often saved as RGB
                red, green, blue = (band.tobytes() for band in found.bands(3))
                self.colour = not red == green == blue

    def shape(self, size: tuple[int, int] | None) -> Shape:
        """Returns the input shape. It has the commonest size unless ``size`` is given, and one
        channel if no image has colour."""
        if size is None:
            height, width = max(self.sizes, key=lambda each: (self.sizes[each], each))
            scale = min(1, LONGEST_DEFAULT_SIDE / max(height, width))
            size = max(1, round(height * scale)), max(1, round(width * scale))
        return self.bands or (3 if self.colour else 1), *size

    def check_one_scale(self, shape: Shape) -> None:
        """Refuses floats beyond 0 to 1 among files of integers, which are scaled to that range."""
        for source in self.floats if len(self.floats) < self.sizes.total() else ():
            if not (values := decode(source, shape)).min() >= 0 or values.max() > 1:
                raise ValueError(
                    f"{source} is on another scale: its values go from {values.min()} to "
                    f"{values.max()}, and those of the integer files from 0 to 1"
                )

    def check(self, shape: Shape) -> None:
        """Refuses to decode the images to this shape if much of them would be lost."""
        for (kind, loss), files in self.losses.items():
            refuse(kind, f"{len(files)} file(s), as {files[0]}, {loss}")
        if self.bands > shape[0]:
            refuse("bands", f"files have up to {self.bands} bands; the network takes {shape[0]}")
        ratios = {(h, w): h * shape[2] / (w * shape[1]) for h, w in self.sizes}
        long = Counter({k: self.sizes[k] for k, r in ratios.items() if min(r, 1 / r) < LEAST_KEPT})
        if long.total() > MOST_CROPPED * self.sizes.total():
            (height, width), _ = long.most_common(1)[0]
            loss = f"cropping to {shape[1]}x{shape[2]} cuts over half off {long.total()} image(s)"
            refuse("crop", f"{loss}, as those of {height}x{width}: pad them, or give image_size")


def _losses(found: Opened) -> Iterator[tuple[str, str]]:
    image, header = found.image, found.header
    # The further frames of a camera's MPO file are previews or depth maps.
    animated = image and getattr(image, "is_animated", False) and image.format != "MPO"
    if header.pages > 1 if header else animated:
        yield "frames", "have several pages or frames, and only the first is read: save each alone"
    if header and header.alpha and header.bands == 3 and image and _is_mostly_translucent(image):
        yield "bands", "have a fourth band that looks like data, but is marked and read as alpha"
    if image and image.format == "PPM" and image.mode == "RGB" and _largest_value(image) > 255:
        yield "bands", "have 16 bits of colour, of which 8 are read: save them as PNG or TIFF"


def _is_mostly_translucent(image: Image.Image) -> bool:
    alpha = np.asarray(image.convert("RGBA").getchannel("A"))
    return bool(((alpha > 0) & (alpha < 255)).sum() > 2 * (alpha == 255).sum())


def _largest_value(image: Image.Image) -> int:
    arguments = getattr(image, "tile", [[None] * 4])[0][3]
    return arguments[1] if isinstance(arguments, tuple) else 255
