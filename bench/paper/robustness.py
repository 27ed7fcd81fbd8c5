"""Compares DF-O with backpropagation under noise and with few bits."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Final

from dfkernels import hardware

from .figures import Curves, Outcome, sweep
from .trials import RULES, Bench

CONTENDERS: Final = "DF-O", "backpropagation"
LEVELS: Final = range(1, 6)


def _after_training(bench: Bench, changes: Mapping[str, Callable[[Any, Any], Any]]) -> Curves:
    """Each change takes a network and the test images, and returns both."""
    images = bench.small_data[1][0]
    curves = {}
    for name in CONTENDERS:
        runs = bench.small_trials(**RULES[name])
        curves[name] = {"none": [run.history[-1]["accuracy"] for run in runs]} | {
            place: [bench.small_accuracy(*change(run.model, images)) for run in runs]
            for place, change in changes.items()
        }
    return curves


def sensors(bench: Bench) -> Outcome:
    def noisy(noise: Callable[..., Any], level: int, net: Any, images: Any) -> Any:
        return net, noise(images, level)

    noises = {
        "shot noise level": hardware.shot_noise,
        "impulse noise level": hardware.impulse_noise,
    }
    return sweep(
        {
            title: _after_training(bench, {str(n): partial(noisy, noise, n) for n in LEVELS})
            for title, noise in noises.items()
        }
    )


def quantisation(bench: Bench) -> Outcome:
    def rounded(bits: int, net: Any, images: Any) -> Any:
        return hardware.quantise(net, bits), images

    changes = {str(bits): partial(rounded, bits) for bits in range(8, 1, -1)}
    return sweep({"quantisation, bits": _after_training(bench, changes)})


def mismatch(bench: Bench) -> Outcome:
    noises: dict[str, Any] = {"none": {}} | {str(n): hardware.device_mismatch(n) for n in LEVELS}
    curves = {
        name: {
            place: [
                run.history[-1]["accuracy"] for run in bench.small_trials(**RULES[name], **noise)
            ]
            for place, noise in noises.items()
        }
        for name in CONTENDERS
    }
    return sweep({"device mismatch level": curves})
