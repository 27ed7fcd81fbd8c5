"""Reads the image files that Pillow would narrow or refuse, with tifffile and PyPNG.

Those are TIFFs of floats, of wide integers or with bands beyond colour, and 16-bit PNGs with more
than one band. Pillow keeps the others, since it knows more kinds of compression.
"""

from typing import IO, Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from PIL.ExifTags import Base

from ..checks.arrays import LARGEST_PIXEL
from .limits import LARGEST_IMAGE, check_claim

_TIFF: Final = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_PNG: Final = b"\x89PNG\r\n\x1a\n"
_PNG_BANDS: Final = {2: (3, 0), 4: (1, 2), 6: (3, 2)}  # by colour type: bands, and alpha
_PILLOWS: Final = ("u", 16), ("i", 16), ("i", 32), ("f", 32)
LUMA: Final = 0.299, 0.587, 0.114  # as Pillow makes colour grey
LIGHT: Final = 224  # strokes that are all this light would vanish on white, and are laid on black
TRANSPOSED: Final = 5, 6, 7, 8  # the orientations that swap height and width


class Header(NamedTuple):
    height: int  # these two are as it is stored
    width: int
    bands: int  # without alpha
    alpha: int  # as TIFF has it: 1 if the colours are already multiplied by it, and 2 if not
    floats: bool = False
    deep: bool = True  # it is read here, and not by Pillow
    pages: int = 1
    white: int = 65535
    inverted: bool = False  # zero is white
    orientation: int = 1
    is_png: bool = False


def read_header(file: IO[bytes]) -> Header | None:
    """Describes a TIFF or a 16-bit PNG of several bands, and returns None for any other file."""
    start = file.read(26)
    if start.startswith(_PNG) and len(start) == 26 and start[24] == 16 and start[25] in _PNG_BANDS:
        image = Image.open(file, formats=["PNG"])
        turn = image.getexif().get(Base.Orientation, 1)
        return Header(
            image.height, image.width, *_PNG_BANDS[start[25]], orientation=turn, is_png=True
        )
    if not start.startswith(_TIFF):
        return None
    with _tiff(file) as tiff:
        page = tiff.pages[0]
        pages = sum(not p.aspage().is_reduced and not p.aspage().is_mask for p in tiff.pages)
        alpha = page.extrasamples[0] if len(page.extrasamples) == 1 else 0
        bands, kind = page.samplesperpixel - bool(alpha), page.dtype.kind if page.dtype else "u"
        colours = {0: 1, 1: 1, 2: 3}.get(page.photometric)  # palettes and CMYK are Pillow's
        bits, turn = page.bitspersample, page.tags.valueof("Orientation", 1)
        # Pillow reads one band of 16-bit integers or 32-bit floats as it is stored, or not at all.
        plain = (kind, bits) in _PILLOWS and page.samplesperpixel == page.photometric == turn == 1
        deep = colours is not None and (bands > colours or (bits > 8 and not plain))
        white = {"f": 1, "i": 65535 if bits > 8 else 255}.get(kind, 2**bits - 1)
        header = Header(page.imagelength, page.imagewidth, bands, alpha, kind == "f", deep)
        pages, inverted = max(pages, page.imagedepth), page.photometric == 0
        return header._replace(pages=pages, white=white, inverted=inverted, orientation=turn)


def read_values(file: IO[bytes], header: Header) -> tuple[NDArray[Any], Any]:
    """Returns the values (H, W, bands) as they are stored, and a colour that is transparent."""
    if header.height * header.width > LARGEST_IMAGE:
        raise ValueError(f"it has over {LARGEST_IMAGE:,} pixels")
    size = header.height, header.width, header.bands + bool(header.alpha)
    check_claim("it", size, 8)
    if header.is_png:
        import png

        file.seek(0)
        _, _, rows, info = png.Reader(file=file).read()
        return np.array(list(rows), np.uint16).reshape(size), info.get("transparent")
    with _tiff(file) as tiff:
        check_claim("it", (page := tiff.pages[0]).shaped, 8)
        planes = page.asarray().reshape(page.shaped)[:, 0]  # (planes, H, W, samples)
    return np.concatenate(list(planes), axis=2), None


def _tiff(file: IO[bytes]) -> Any:
    import tifffile

    file.seek(0)
    return tifffile.TiffFile(file, name="image")


def as_shown(values: NDArray[Any], clear: Any, header: Header) -> NDArray[np.float32]:
    """Returns (bands, H, W) with white at 1, as a viewer would show an 8-bit copy."""
    bands = np.moveaxis(values, 2, 0).astype(np.float32) / np.float32(header.white)
    if not np.abs(bands).max() <= LARGEST_PIXEL:
        raise ValueError("it has NaN, infinite or huge values, as may mark missing data: fill them")
    if not header.floats and np.abs(bands).max() > 1:
        raise ValueError("its SampleFormat is signed, with values beyond 16 bits: save floats")
    bands, alpha = (bands[:-1], bands[-1]) if header.alpha else (bands, None)
    alpha = alpha if clear is None else (values != clear).any(axis=2).astype(np.float32)
    if alpha is not None and header.alpha == 1:
        bands = bands / np.where(alpha, alpha, 1)
    bands = 1 - bands if header.inverted else bands
    if alpha is not None:
        seen = (np.tensordot(LUMA, bands, 1) if len(bands) == 3 else bands[0])[alpha > 0]
        bands = bands * alpha + (1 - alpha) * (not (seen.size and 255 * seen.min() >= LIGHT))
    turn = header.orientation
    bands = bands.swapaxes(1, 2) if turn in TRANSPOSED else bands
    return bands[:, :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
