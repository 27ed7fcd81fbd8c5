"""Measures the angle between what DF-R's feedback and the exact gradient add to a layer's update.

Both are taken at the same weights, on the same batch, less the gradient of the layer's own loss,
which they share. Feedback that carried nothing would stand at 90 degrees.
"""

import copy
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cache
from typing import Any, Final
from unittest import mock

import torch
from torch import Tensor

import dfkernels
from dfkernels.method import equations, initial
from dfkernels.method.architecture import Architecture
from dfkernels.method.draws import draw_wrong_labels
from dfkernels.method.model import Model

from ..harness.report import print_table
from .figures import Outcome, new_figure
from .trials import Bench

SETTINGS: Final[dict[str, Any]] = {
    **{"layers": "32p,32p,48,48", "epochs": 2, "negatives": 3, "rule": "df-r"},
    **{"recipe": "embedded", "block_size": 1},
}
NINE_TAPS: Final = "fixed, with 3x3 taps"  # the kernels lack it, so it runs in the reference
MEASURED_IMAGES: Final = 512
# Each has settings of `train`, and then the mean and the spread of the feedback's matrices.
USUAL: Final = initial.FEEDBACK_MEAN, initial.FEEDBACK_SPREAD
VARIANTS: Final[dict[str, tuple[dict[str, Any], float, float]]] = {
    "ours": ({}, *USUAL),
    "a quarter as strong": ({}, USUAL[0] / 4, USUAL[1] / 4),
    "four times as strong": ({}, USUAL[0] * 4, USUAL[1] * 4),
    "Adam": ({"optimizer": "adam"}, *USUAL),
    "mean zero": ({"shortcuts": False}, 0, 2),
    "mean zero, four times as long": ({"shortcuts": False, "epochs": 8}, 0, 2),
    NINE_TAPS: ({"feedback": "sign", "backend": "reference"}, *USUAL),
    "signs of the 3x3 weights": ({"feedback": "sign"}, *USUAL),
    "greedy": ({"window": 1}, *USUAL),
    "DF-O": ({"rule": "df-o"}, *USUAL),
}


@cache
def _other_weights(architecture: Architecture) -> Model:
    return initial.draw_model(architecture, shortcuts=True, seed=1)


def _send_by_fixed_taps(model: Model, index: int, normalised: Tensor, grad: Tensor) -> Tensor:
    """Stands in for the weights' signs with a second draw of the initial weights, which is
    feedback alignment (Lillicrap et al., 2016)."""
    fixed = _other_weights(model.architecture).layers[index].weight
    return equations.send_through(fixed, model, index, normalised, grad)


def angles(
    net: dfkernels.Network, images: Tensor, labels: Tensor, feedback: str, backend: str = "auto"
) -> list[float]:
    """Returns the angle in degrees at each layer but the last, which receives nothing."""
    wrong = draw_wrong_labels(labels, net.num_classes, min(3, net.num_classes - 1), 0, 0)
    rules: list[dict[str, Any]] = [{"window": 1}, {}, {"rule": "df-r", "feedback": feedback}]
    own, exact, ours = (
        dfkernels.Trainer(copy.deepcopy(net), group_size=64, backend=backend, **rule).gradients(
            images, labels, wrong
        )
        for rule in rules
    )
    cosines = [
        torch.cosine_similarity((exact[n] - own[n]).flatten(), (ours[n] - own[n]).flatten(), dim=0)
        for n in (f"layers.{index}.weight" for index in range(len(net.layers) - 1))
    ]
    return torch.stack(cosines).clamp(-1, 1).acos().rad2deg().tolist()


def _follow(bench: Bench, given: Mapping[str, Any]) -> dict[str, Any]:
    """Trains once, and returns the accuracy on held-out images and the angles after each epoch."""
    images, labels = bench.small_data[0]
    cut = len(labels) * 5 // 6
    sample, found = (images[:MEASURED_IMAGES], labels[:MEASURED_IMAGES]), []

    sending = given.get("feedback", "fixed"), given.get("backend", "auto")

    def measure(net: dfkernels.Network, _: Any) -> None:
        found.append(angles(net, *sample, *sending))

    sends = given["rule"] == "df-r" and given.get("window") != 1
    run = dfkernels.train(
        (images[:cut], labels[:cut]), callbacks=[measure] * sends, progress=False, **given
    )
    accuracy = dfkernels.evaluate(run.model, (images[cut:], labels[cut:])).accuracy
    return {"accuracy": accuracy, "angles": found}


def run(bench: Bench) -> Outcome:
    results = {}
    for name in bench.rules or VARIANTS:
        given, mean, spread = VARIANTS[name]
        taps = mock.patch.object(equations, "send_by_signs", _send_by_fixed_taps)
        with (
            mock.patch.multiple(initial, FEEDBACK_MEAN=mean, FEEDBACK_SPREAD=spread),
            taps if name == NINE_TAPS else nullcontext(),
        ):
            results[name] = _follow(bench, SETTINGS | given)
        print(name, results[name], flush=True)
    sending = {name: each["angles"] for name, each in results.items() if each["angles"]}
    rows = [
        [name, f"{100 * each['accuracy']:.1f}"]
        + [", ".join(f"{a:.0f}" for a in sending.get(name, [[]])[at]) for at in (0, -1)]
        for name, each in results.items()
    ]
    print_table(
        ["feedback", "validation accuracy, %", "angles after one epoch", "at the end"], rows
    )
    figure, panels = new_figure(SETTINGS["layers"].count(","))
    for layer, axes in enumerate(panels):
        for name, epochs in sending.items():
            axes.plot(range(1, len(epochs) + 1), [each[layer] for each in epochs], ".-", label=name)
        axes.set(xlabel="epoch", ylabel="degrees", title=f"layer {layer}", ylim=(0, 100))
    panels[-1].legend(fontsize=7)
    return results, figure
