"""Holds the rules on learning rates and weight decay, for every engine."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from .draws import draw_key
from .step_options import Options


class Treatment(NamedTuple):
    """Says how the optimiser treats one parameter."""

    lr_scale: float
    weight_decay: float
    noise: float
    key: int  # of the noise
    by_muon: bool


def treatments(parameters: Mapping[str, Tensor], options: Options) -> dict[str, Treatment]:
    """Takes all the parameters of a ``Network`` or a ``LocalNetwork``, by their names."""
    scales = {"embedding": options.embedding_lr_scale, "anchors": options.anchor_lr_scale}
    found = {}
    for number, (name, parameter) in enumerate(parameters.items(), 1):
        part = name.partition(".")[0]  # a user's block may call its own parameters anything
        part = "anchors" if part == "layers" and name.endswith("anchors") else part
        is_weight = parameter.ndim > 1 and part not in scales
        by_muon = is_weight and part not in ("head", "heads") and options.optimizer == "muon"
        found[name] = Treatment(
            options.muon_lr_scale if by_muon else scales.get(part, 1.0),
            options.weight_decay * is_weight,
            options.gradient_noise,
            draw_key(options.seed, number),
            by_muon,
        )
    return found


def lr_share(steps_taken: int, total_steps: int | None, warmup_steps: int, linear: bool) -> float:
    """Returns the factor on the learning rate: a linear warm-up, times a cosine or linear decay."""
    progress = min(steps_taken / total_steps, 1) if total_steps else 0
    twice = 2 * (1 - progress) if linear else 1 + math.cos(math.pi * progress)
    return min((steps_taken + 1) / max(warmup_steps, 1), 1) * twice / 2
