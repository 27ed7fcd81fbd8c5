"""Reads the image files that Pillow would narrow or refuse, with tifffile and PyPNG.

Those are TIFFs of floats, of wide integers or with bands beyond colour, and 16-bit PNGs with more
than one band. Pillow keeps the others, since it knows more kinds of compression.
"""

from typing import IO, Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .limits import LARGEST_IMAGE, check_claim

_TIFF: Final = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_PNG: Final = b"\x89PNG\r\n\x1a\n"
_PNG_BANDS: Final = {2: (3, False), 4: (1, True), 6: (3, True)}  # by colour type: bands, and alpha


class Header(NamedTuple):
    height: int
    width: int
    bands: int  # without alpha
    alpha: bool
    floats: bool
    deep: bool  # it is read here, and not by Pillow
    pages: int = 1


def read_header(file: IO[bytes]) -> Header | None:
    """Describes a TIFF or a 16-bit PNG of several bands, and returns None for any other file."""
    start = file.read(26)
    file.seek(0)
    if start.startswith(_PNG) and len(start) == 26 and start[24] == 16 and start[25] in _PNG_BANDS:
        width, height = (int.from_bytes(start[at : at + 4], "big") for at in (16, 20))
        return Header(height, width, *_PNG_BANDS[start[25]], floats=False, deep=True)
    if not start.startswith(_TIFF):
        return None
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        page: Any = tiff.pages[0]
        pages = sum(
            not each.aspage().is_reduced and not each.aspage().is_mask for each in tiff.pages
        )
        alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in (1, 2)
        bands, kind = page.samplesperpixel - alpha, page.dtype.kind if page.dtype else "u"
        colours = {0: 1, 1: 1, 2: 3}.get(page.photometric)  # palettes and CMYK are Pillow's
        wide = page.bitspersample > 8 and page.samplesperpixel > 1
        deep = colours is not None and (
            bands > colours or wide or (kind == "f" and page.bitspersample != 32)
        )
        return Header(
            page.imagelength,
            page.imagewidth,
            bands,
            alpha,
            kind == "f",
            deep,
            max(pages, page.imagedepth),
        )


def read_bands(file: IO[bytes], header: Header) -> NDArray[np.float32]:
    """Returns (bands, H, W), with integers divided by their full scale and alpha laid on white."""
    if header.height * header.width > LARGEST_IMAGE:
        raise ValueError(f"it has over {LARGEST_IMAGE:,} pixels")
    size = header.height, header.width, header.bands + header.alpha
    check_claim("it", size, 8)
    file.seek(0)
    is_png = file.read(len(_PNG)) == _PNG
    file.seek(0)
    values = _read_png(file).reshape(size) if is_png else _read_tiff(file)
    full = 1 if header.floats else 255 if values.itemsize == 1 else 65535
    bands = np.moveaxis(values, 2, 0).astype(np.float32) / np.float32(full)
    return bands[:-1] * bands[-1] + (1 - bands[-1]) if header.alpha else bands


def _read_png(file: IO[bytes]) -> NDArray[Any]:
    import png

    return np.array(list(png.Reader(file=file).read()[2]), np.uint16)


def _read_tiff(file: IO[bytes]) -> NDArray[Any]:
    """Returns the first page as (H, W, bands), whether its bands are planes or interleaved."""
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        page: Any = tiff.pages[0]
        check_claim("it", page.shaped, 8)
        planes = page.asarray().reshape(page.shaped)[:, 0]  # (planes, H, W, samples)
    return np.concatenate(list(planes), axis=2)
