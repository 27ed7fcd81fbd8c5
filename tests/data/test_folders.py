"""Folders as people have them give the same images as clean ones."""

import struct
import subprocess
import sys
import threading
import unicodedata
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from dfkernels.checks.doubts import allowing
from dfkernels.data import images, open_data
from dfkernels.data.splits.base import BatchOrder

RGB = np.random.default_rng(0).integers(256, size=(6, 8, 3), dtype=np.uint8)
GREY = RGB[..., 0]


def write(folder, classes=("cat", "dog"), count=2, pixels=RGB):
    for name in classes:
        (folder / name).mkdir(parents=True)
        for number in range(count):
            Image.fromarray(pixels).save(folder / name / f"{number}.png")
    return folder


def contents(split):
    (pixels, labels), *_ = split.batches(BatchOrder(100))
    return pixels, [split.names[label] for label in labels]


def turned(path):
    exif = Image.Exif()
    exif[0x0112] = 6  # "turn me clockwise"
    Image.fromarray(np.rot90(RGB)).save(path, exif=exif)


SAME = {
    "palette.png": (
        RGB,
        lambda p: Image.fromarray(RGB).quantize(48, Image.Quantize.MAXCOVERAGE).save(p),
    ),
    "alpha.PNG": (RGB, lambda p: Image.fromarray(RGB).convert("RGBA").save(p)),
    "cmyk.TIF": (RGB, lambda p: Image.fromarray(RGB).convert("CMYK").save(p)),
    "turned.png": (RGB, turned),
    "turned.tiff": (RGB, turned),
    "really a bmp.jpg": (RGB, lambda p: Image.fromarray(RGB).save(p, "BMP")),
    "16 bits.png": (GREY, lambda p: Image.fromarray(GREY * np.uint16(257)).save(p)),
    "16 bits.pgm": (GREY, lambda p: Image.fromarray(GREY * np.uint16(257)).save(p)),
    "серый.png": (GREY, lambda p: Image.fromarray(GREY).convert("RGB").save(p)),
    "grey alpha.png": (GREY, lambda p: Image.fromarray(GREY).convert("LA").save(p)),
    "grey.gif": (GREY, lambda p: Image.fromarray(GREY).save(p)),
}


@pytest.mark.parametrize("size", [None, (3, 3)])
@pytest.mark.parametrize("name", SAME)
def test_forms_of_an_image(tmp_path, name, size):
    pixels, save = SAME[name]
    (tmp_path / "odd" / "cat").mkdir(parents=True)
    save(tmp_path / "odd" / "cat" / name)
    clean = open_data(write(tmp_path / "clean", ["cat"], 1, pixels), size=size)[0]
    assert torch.equal(contents(open_data(tmp_path / "odd", size=size)[0])[0], contents(clean)[0])
    if size is None:
        expected = torch.tensor(np.atleast_3d(pixels)).permute(2, 0, 1) / 255
        assert torch.equal(contents(clean)[0][0], expected)


@pytest.mark.filterwarnings("error", "ignore:.*only repeats")
def test_litter_wrappers_and_accents(tmp_path):
    classes = "café au lait", "train"
    clean = contents(open_data(write(tmp_path / "clean", classes))[0])
    inner = tmp_path / "zip" / "photos"
    write(inner / "Train", [unicodedata.normalize("NFD", name) for name in classes])
    write(inner / "val", classes[1:])
    for folder in (inner.parent, inner, inner / "Train", inner / "Train" / "train"):
        write(folder / "__MACOSX"), write(folder / ".ipynb_checkpoints")
        for name in (".DS_Store", "Thumbs.db", "._0.png"):
            (folder / name).write_bytes(b"litter")
    (inner / "Train" / "train" / "loop").symlink_to(inner / "Train" / "train")
    training, held_out = open_data(inner.parent)
    assert torch.equal(contents(training)[0], clean[0])
    assert contents(training)[1] == clean[1] == [classes[0]] * 2 + ["train"] * 2
    held_out.relabel(training.names)
    assert held_out.labels.tolist() == [1, 1]


@allowing("crop")
def test_mixed_sizes_take_the_commonest_and_keep_the_centre(tmp_path):
    write(tmp_path)
    wide = np.zeros((12, 48, 3), np.uint8)
    wide[:, 12:36] = 255
    Image.fromarray(wide).save(tmp_path / "dog" / "wide.png")
    Image.new("RGBA", (8, 6)).save(tmp_path / "dog" / "x-transparent.png")
    pixels = contents(open_data(tmp_path)[0])[0]
    assert pixels.shape == (6, 3, 6, 8)
    assert pixels[-2:].min() > 0.999


def huge_png(path):
    def micro_batch(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = micro_batch(b"IHDR" + struct.pack(">IIBBBBB", 9000, 9000, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + micro_batch(b"IDAT") + micro_batch(b"IEND"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "not a readable image"),
        (lambda path: path.write_bytes(path.read_bytes()[:90]), "not a readable image"),
        (huge_png, "too large: the limit is 64,000,000"),
        (lambda path: Image.fromarray(GREY * np.float32(9)).save(path, "TIFF"), "its values go"),
    ],
    ids=["empty", "cut", "huge", "no scale"],
)
def test_a_broken_image_is_named(tmp_path, damage, message):
    damage(write(tmp_path) / "dog" / "1.png")
    with pytest.raises(ValueError, match=rf"dog.1\.png.*{message}"):
        contents(open_data(tmp_path)[0])


def test_other_files_are_reported_and_an_empty_folder_is_explained(tmp_path):
    with pytest.raises(ValueError, match="expected a folder for each class"):
        open_data(tmp_path)
    (write(tmp_path) / "cat" / "photo.heic").touch()
    (tmp_path / "dog" / "clip.mov").touch()
    with pytest.warns(UserWarning, match=r"skipping 2 file.*photo\.heic") as warned:
        open_data(tmp_path)
    assert sum("skipping" in str(each.message) for each in warned) == 1


def test_the_next_batch_is_decoded_while_this_one_is_used(tmp_path, monkeypatch):
    decoded, decode = threading.Semaphore(0), images.decode
    monkeypatch.setattr(images, "decode", lambda *a: (decode(*a), decoded.release())[0])
    batches = open_data(write(tmp_path))[0].batches(BatchOrder(1))
    next(batches)
    assert decoded.acquire(timeout=60) and decoded.acquire(timeout=60)  # noqa: PT018
    batches.close()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_past_the_cache_memory_does_not_follow_the_number_of_images(tmp_path):
    code = (
        "import sys, dfkernels; "
        "dfkernels.data.splits.image_files.MOST_KEPT_BYTES >>= 6; "
        "dfkernels.train(sys.argv[1], layers='2p', epochs=1, backend='cpu', allow='blank,copies'); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )

    def peak(count):
        folder = write(tmp_path / str(count), count=1, pixels=np.tile(RGB, (16, 12, 1)))
        for name in ("cat", "dog"):
            for number in range(1, count // 2):
                (folder / name / f"{number}.png").hardlink_to(folder / name / "0.png")
        command = [sys.executable, "-c", code, folder]
        return 1024 * int(subprocess.run(command, capture_output=True, check=True).stdout)

    # Held in memory, the further images would take 75 MB as bytes, and 300 MB as floats.
    assert peak(3000) - peak(300) < 10e6
