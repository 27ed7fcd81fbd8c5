"""Lists the ladders' candidates: for each row of the accuracy table, rungs of rising arithmetic.

The recipes were chosen from these, so these do not follow the recipes.
"""

from typing import Any, Final

Settings = dict[str, Any]

_METHOD: Final[Settings] = {
    **{"optimizer": "muon", "batch_size": 64, "group_size": 64, "warmup": 0.05, "margin": 0.4},
    **{"schedule": "linear", "shortcuts": True, "whiten": True, "ramp": 0.1},
}
MIRRORED: Final = _METHOD | {"flip": "alternate", "mirror": True}
_CASCADE: Final = MIRRORED | {"cascade": (2, 3)}
_PHOTOGRAPHS: Final = _CASCADE | {"crop": 0, "crop_padding": "reflect"}
_LARGE_BATCH: Final = {"batch_size": 256, "group_size": 256, "lr": 6e-3}
_CIFAR100: Final = _PHOTOGRAPHS | _LARGE_BATCH | {"freeze": 1}
_IMAGENETTE: Final = _PHOTOGRAPHS | {"image_size": 64, "crop": 6, "ramp": 0.2}
_CLOTHES: Final = _CASCADE | {"crop": 0}
# A small margin is met early on MNIST, and learning then stops.
_DIGITS: Final = {
    **_METHOD,
    **_LARGE_BATCH,
    **{"cascade": (2, 3), "crop": 2, "ramp": 0.03, "weight_decay": 0.03},
    **{"margin": 1.5, "embedding_lr_scale": 1.0},
}


def _run(base: Settings, layers: str, epochs: int, **more: Any) -> Settings:
    return base | {"layers": layers, "epochs": epochs} | more


LADDERS: Final[dict[str, list[list[Settings]]]] = {
    "mnist": [
        [
            _run(_DIGITS, "32p,48p,64,64p,96,96", 6),
            _run(_DIGITS, "32p,48p,64,64p,96,96", 6, crop=1),
            _run(_DIGITS, "32p,48p,64,64p,96,96", 6, rotate=15),
            _run(
                _DIGITS, "32p,48p,64,64p,96,96", 6, batch_size=128, group_size=128, cascade=(3, 2)
            ),
            _run(_DIGITS, "32p,48,64p,96,96,96", 6),
        ],
        [_run(_DIGITS, "32p,64p,96,96p,128,128", 18)],
    ],
    "fashion-mnist": [
        [
            _run(_CLOTHES, "48p,96p,128,128p,128,128", 3),
            _run(_CLOTHES, "48p,96p,128,128p,128,128", 3, cascade=(1, 3)),
            _run(_CLOTHES, "48p,96p,128,128p,128,128", 3, **_LARGE_BATCH, weight_decay=0.03),
            _run(_CLOTHES, "32p,64,64p,128,128,128", 3),
            _run(_CLOTHES, "32p,64,64p,128,128,128", 3, margin=1.0),
        ],
        [
            _run(_CLOTHES, "48p,96p,128,128p,128,128", 12),
            _run(_CLOTHES, "64p,128p,192,192p,256,256", 6),
        ],
    ],
    "fashion-mnist-feedback": [
        [
            _run(_CLOTHES, "32p,64,64p,128,128", 3, rule="df-r"),
            _run(_CLOTHES, "48p,128p,192,192", 3, rule="df-r"),
        ],
        [_run(_CLOTHES, "48p,96p,128,128p,192,192", 10, rule="df-r")],
    ],
    "cifar10": [
        [
            _run(_PHOTOGRAPHS, "48p,96p,192,192p,256,256", 2),
            _run(_PHOTOGRAPHS, "32p,64p,128,128p,192,192", 4),
        ],
        [_run(_CASCADE, "48p,96p,192,192,192,192p,256,256", 3, crop=0)],
        [_run(_PHOTOGRAPHS, "64p,128p,256,256p,384,384", 10, crop=2)],
    ],
    "cifar10-feedback": [
        [_run(_PHOTOGRAPHS, "48p,96p,192,192p,256,256", 2, rule="df-r")],
        [_run(_PHOTOGRAPHS, "48p,96p,192,192p,256,256", 6, rule="df-r")],
    ],
    "imagenette": [
        [_run(_IMAGENETTE, "32p,48p,96p,128p,128,128", 6)],
        [_run(_IMAGENETTE, "48p,96p,128p,192p,192,192", 10)],
    ],
    "cifar100": [
        [_run(_CIFAR100, "128p,128p,128,128p,192", 2, ramp=0.2)],
        [_run(_CIFAR100, "128p,160p,192,192p,256", 4, ramp=0.2)],
        [_run(_CIFAR100, "128p,192p,320,320p,384", 9, crop=2)],
    ],
}
