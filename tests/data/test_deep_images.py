"""Images of many bands or bits are read whole, or what is lost is named."""

import io
import re
from functools import partial

import numpy as np
import pytest

pytest.importorskip("png")
import png
import tifffile
import torch
from PIL import Image

from dfkernels.checks.doubts import allowing
from dfkernels.data import open_data

VALUES = np.random.default_rng(0).integers(0, 65536, (6, 7, 5)).astype(np.uint16)
BYTES = (VALUES >> 8).astype(np.uint8)


def read(folder, write, suffix="tif", **more):
    (folder / "a").mkdir()
    write(folder / "a" / f"0.{suffix}")
    split = open_data(folder, **more)[0]
    return split, split.read(split.rows)[0].permute(1, 2, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "full", "how"),
    [
        (BYTES[..., :4], 255, {"photometric": "rgb", "extrasamples": [0]}),
        (VALUES[..., :3], 65535, {"photometric": "rgb", "compression": "zlib"}),
        (VALUES, 65535, {"photometric": "minisblack", "planarconfig": "contig"}),
        (VALUES[..., :2], 65535, {"photometric": "minisblack", "planarconfig": "separate"}),
        (VALUES[..., :3].astype("f4") - 400, 1, {"photometric": "rgb", "byteorder": ">"}),
        (VALUES[..., :1].astype("f4") - 400, 1, {}),
        (VALUES[..., :1].astype("f8") - 400, 1, {"bigtiff": True}),
        (VALUES[..., :1].astype("i2"), 65535, {}),
    ],
)
def test_a_tiff_is_read_whole(tmp_path, values, full, how):
    stored = (
        np.moveaxis(values, 2, 0) if how.get("planarconfig") == "separate" else values.squeeze()
    )
    split, found = read(tmp_path, lambda path: tifffile.imwrite(path, stored, **how))
    torch.testing.assert_close(found, torch.tensor(values / full).float())
    assert full != 1 or not split.unit_range


@pytest.mark.parametrize("alpha", [False, True])
def test_a_png_keeps_16_bits_of_colour(tmp_path, alpha):
    values = VALUES[..., : 3 + alpha]
    picture = png.from_array(values.reshape(6, -1).tolist(), "RGBA;16" if alpha else "RGB;16")
    expected = torch.tensor(values / 65535).float()
    if alpha:
        expected = torch.lerp(torch.ones(()), expected[..., :3], expected[..., 3:])
    torch.testing.assert_close(read(tmp_path, picture.save, "png")[1], expected)


def frames(path):
    first, *rest = (Image.fromarray(BYTES[..., index]) for index in range(3))
    first.save(path, save_all=True, append_images=rest)


@pytest.mark.parametrize(
    ("write", "suffix", "more", "message"),
    [
        (frames, "tif", {}, "several pages"),
        (frames, "gif", {}, "several pages or frames"),
        (Image.fromarray(BYTES[..., :4]).save, "tif", {}, "fourth band that looks like data"),
        (
            lambda path: path.write_bytes(b"P6 7 6 65535\n" + VALUES[..., :3].tobytes()),
            "ppm",
            {},
            "16 bits",
        ),
        (
            lambda path: tifffile.imwrite(
                path, VALUES, photometric="minisblack", planarconfig="contig"
            ),
            "tif",
            {"input_shape": (3, 6, 7)},
            "5 bands",
        ),
        (
            Image.new("L", (40, 10)).save,
            "png",
            {"size": (8, 8)},
            "cuts over half off 1 image.*10x40",
        ),
    ],
)
def test_a_loss_is_refused_unless_it_is_allowed(tmp_path, write, suffix, more, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(tmp_path, write, suffix, **more)
    with allowing(re.search(r"allow='(\w+)'", str(refusal.value))[1]):
        assert open_data(tmp_path, **more)[0].size() == 1


def test_missing_values_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"0\.tif.*NaN"):
        read(tmp_path, lambda path: tifffile.imwrite(path, np.full((4, 5), np.nan, "f4")))


@pytest.mark.parametrize("dtype", ["u2", "u4", "f4"])
@pytest.mark.parametrize(
    ("bands", "how"),
    [
        *(
            (bands, {"extratags": [(274, "H", 1, turn)]})
            for bands in (1, 3)
            for turn in range(2, 9)
        ),
        (1, {"photometric": "miniswhite"}),
        (4, {"extrasamples": [2]}),
        (4, {"extrasamples": [1]}),
    ],
)
@allowing("bands")
def test_a_deep_tiff_reads_as_its_8_bit_copy(tmp_path, dtype, bands, how):
    small = BYTES[..., :bands].squeeze()
    if how.get("extrasamples") == [1]:  # its colours are multiplied by alpha
        small = np.minimum(small, small[..., 3:])
    white = 1 if dtype == "f4" else np.iinfo(dtype).max
    how = {"photometric": "rgb" if bands > 1 else "minisblack"} | how
    found = []
    for name, values in ("8", small), ("deep", (small / 255 * white).astype(dtype)):
        (tmp_path / name).mkdir()
        found.append(read(tmp_path / name, partial(tifffile.imwrite, data=values, **how))[1])
    torch.testing.assert_close(*found, atol=1.5 / 255, rtol=0)  # Pillow blends in 8 bits


@pytest.mark.parametrize("grey", [True, False])
@pytest.mark.parametrize("light", [True, False])
def test_a_16_bit_png_has_its_transparent_colour_and_orientation(tmp_path, grey, light):
    small = BYTES[..., : 1 if grey else 3] | np.uint8(240 * light)
    small[:2], exif = 7, Image.Exif()
    exif[274], found = 6, []
    for bits, factor in (8, 1), (16, 257):
        clear = 7 * factor if grey else (7 * factor,) * 3
        writer = png.Writer(7, 6, greyscale=grey, bitdepth=bits, transparent=clear)
        writer.write(file := io.BytesIO(), (small.reshape(6, -1).astype(int) * factor).tolist())
        chunks = list(png.Reader(bytes=file.getvalue()).chunks())
        png.write_chunks(
            file := io.BytesIO(), [chunks[0], (b"eXIf", exif.tobytes()[6:]), *chunks[1:]]
        )
        (tmp_path / str(bits)).mkdir()
        found.append(
            read(tmp_path / str(bits), lambda p, f=file: p.write_bytes(f.getvalue()), "png")[1]
        )
    assert found[0].shape[:2] == (7, 6)
    torch.testing.assert_close(*found)
