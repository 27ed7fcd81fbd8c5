"""Trains on a folder with a folder for each class: python own_folder.py photos

Without an argument, it first draws a small one.
"""

import random
import sys
from pathlib import Path

from PIL import Image, ImageDraw

import dfkernels


def draw_shapes(folder: Path) -> Path:
    rng = random.Random(0)
    for name in ("ellipse", "line", "rectangle"):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number in range(200):
            image = Image.new("RGB", (32, 32))
            corners = [
                rng.randint(1, 10),
                rng.randint(1, 10),
                rng.randint(22, 31),
                rng.randint(22, 31),
            ]
            colour = tuple(rng.randint(100, 255) for _ in range(3))
            getattr(ImageDraw.Draw(image), name)(corners, fill=colour)
            image.save(folder / name / f"{number}.png")
    return folder


folder = Path(sys.argv[1]) if len(sys.argv) > 1 else draw_shapes(Path("shapes"))
run = dfkernels.train(
    folder,
    val=0.2,
    image_size=32,
    layers="16p,32p,32",
    epochs=6,
    batch_size=32,
    flip=True,
    callbacks=[dfkernels.callbacks.EarlyStopping(patience=2)],
)
print(f"accuracy {run.accuracy:.1%} on the classes {run.model.class_names}")
