"""Settings for a ten-layer network on each of the paper's six data sets.

``docs/accuracy.md`` says which have been run.
"""

from typing import Any, Final

_COMMON: Final = {"layers": "paper", "lr": 4e-3, "warmup_steps": 200, "weight_decay": 0.02}

RECIPES: Final[dict[str, dict[str, Any]]] = {
    "mnist": {**_COMMON, "epochs": 20, "crop": 2, "margin": 0.1, "weight_decay": 0.05},
    "fashion-mnist": {**_COMMON, "epochs": 40, "crop": 1, "flip": True},
    "svhn": {**_COMMON, "epochs": 40, "crop": 2},
    "cifar10": {**_COMMON, "epochs": 100, "crop": 4, "flip": True},
    "cifar100": {**_COMMON, "epochs": 100, "crop": 4, "flip": True},
    "imagenette": {**_COMMON, "epochs": 100, "crop": 8, "flip": True, "image_size": 64},
}
