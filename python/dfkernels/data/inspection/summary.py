"""Describes how some data was read, in words and as a contact sheet."""

import io
from typing import Any, Final

import torch
from PIL import Image, ImageDraw

from ...checks import some_of
from ..splits.base import Split
from ..splits.image_files import FileSplit

CELL: Final = 96  # pixels along a side of an image on the sheet
COLUMNS, LINES = 8, 12


def headlines(training: Split, held_out: Split | None) -> list[str]:
    other = "none held out" if held_out is None else f"{held_out.size():,} held out"
    shape = "x".join(map(str, training.input_shape))
    return [
        f"{training.size():,} training images and {other}: {shape}, {_pixels(training)}",
        f"{len(training.names):,} classes: {some_of(training.names)}",
    ]


def _pixels(split: Split) -> str:
    if split.binary:
        return "integers 0 and 1, of which 1 is white"
    if split.integers:
        return "integers, divided by their full scale"
    return "numbers from about {:.3g} to {:.3g}".format(*split.sample()[0].aminmax())


def describe(split: Split) -> dict[str, Any]:
    found = {
        "images": split.size(),
        "shape": list(split.input_shape),
        "pixels": _pixels(split),
        "classes": dict(zip(map(str, split.names), split.counts().tolist(), strict=True)),
    }
    if isinstance(split, FileSplit):
        found["file_sizes"] = {f"{h}x{w}": n for (h, w), n in split.survey.sizes.most_common(5)}
    return found


def contact_sheet(split: Split) -> bytes:
    """Returns a PNG file, with images as the network gets them, class by class."""
    images, labels = split.sample()
    turn = torch.tensor([int((labels[:i] == label).sum()) for i, label in enumerate(labels)])
    chosen = turn.argsort(stable=True)[: COLUMNS * LINES]  # of as many classes as there is room for
    chosen = chosen[labels[chosen].argsort(stable=True)]
    pixels = images[chosen].float() / (255 if images.dtype == torch.uint8 else 1)
    if not split.unit_range:
        pixels = (pixels - pixels.min()) / (pixels.max() - pixels.min()).clamp_min(1e-30)
    if pixels.shape[1] != 3:
        pixels = pixels.mean(dim=1, keepdim=True).expand(-1, 3, -1, -1)
    wide, high = CELL + 4, CELL + 18
    sheet = Image.new("RGB", (COLUMNS * wide, -(-len(chosen) // COLUMNS) * high), "lightgrey")
    for place, (each, label) in enumerate(zip(pixels, labels[chosen].tolist(), strict=True)):
        picture = Image.fromarray((255 * each).round().byte().permute(1, 2, 0).numpy())
        size = [max(1, side * CELL // max(picture.size)) for side in picture.size]
        left, top = place % COLUMNS * wide + 2, place // COLUMNS * high + 2
        sheet.paste(picture.resize(size, Image.Resampling.NEAREST), (left, top))
        caption = str(split.names[label]).encode("ascii", "backslashreplace").decode()
        ImageDraw.Draw(sheet).text((left, top + CELL + 1), " ".join(caption.split())[:17], "black")
    sheet.save(content := io.BytesIO(), "PNG")
    return content.getvalue()
