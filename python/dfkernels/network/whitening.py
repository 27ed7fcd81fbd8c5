"""Sets a new network's first layer from the data, for ``whiten=True``.

Its channels are of two kinds. Most whiten the image's 3x3 patches, and never see the label. In the
embedded form the rest bring the label in. If there is room, they are *carriers*: one for each
class, which sees only the label. ``docs/method.md`` has the reasons.
"""

from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks.scale import MOST_COLOURS
from ..method.architecture import Architecture
from ..method.equations import EPSILON
from .module import Network

LEAST_CHANNELS: Final = 16
MOST_PATCHES: Final = 2**18
VARIANCE_FLOOR: Final = 1e-2  # keeps the faintest directions from being blown up into noise
CANDIDATES: Final = 64  # patterns drawn for each class, of which the best separated are kept
# A group that lacks a class has no variance in that class's carrier, and batch norm would magnify
# it 316 times in a negative row. Learning soon blurs a carrier. One that is frozen is made so faint
# that batch norm's epsilon limits it to about its usual size.
FROZEN_CARRIER: Final = 3 * EPSILON**0.5
# Where carriers are most of the layer, a group has few images of any class. What is left of a
# carrier's variance then tells which labels are true, so it is fainter still.
CROWDED_CARRIER: Final = 2 * EPSILON**0.5


def obstacle(architecture: Architecture) -> str | None:
    """Returns why these layers cannot start with a whitening layer, or None if they can."""
    first = architecture.layers[0]
    if first.colours > MOST_COLOURS:
        return f"the input has {first.colours} channels, and images have at most {MOST_COLOURS}"
    if not first.is_usual:
        return "the first layer is no 3x3 convolution of stride 1"
    if min(first.height, first.width) < 3:
        return "the images are smaller than a 3x3 patch"
    if first.out_channels < LEAST_CHANNELS:
        return f"the first layer has {first.out_channels} channels, and needs {LEAST_CHANNELS}"
    return None if len(architecture.layers) > 1 else "there is no layer above the first"


def has_room_for_carriers(architecture: Architecture, frozen: bool = False) -> bool:
    """Frozen carriers may be most of the layer. Learning would blur that many at once."""
    rest = architecture.layers[0].out_channels - architecture.classes
    return rest >= max(LEAST_CHANNELS, 0 if frozen else architecture.classes)


@torch.no_grad()
def whiten_first_layer(net: Network, images: Tensor, frozen: bool = False) -> None:
    """Overwrites the first layer, its running statistics and, with carriers, the embedding."""
    if reason := obstacle(net.architecture):
        raise ValueError(f"whiten=True does not fit: {reason}")
    shape, state = net.architecture.layers[0], net.state_dict()
    names = "weight", "bias", "running_mean", "running_var"
    weight, bias, mean, variance = (state[f"layers.0.{name}"] for name in names)
    colours = slice(shape.colours)
    pixels = net.stage(images[: max(1, MOST_PATCHES // images[0, 0].numel())], torch.float64)
    variance[colours], mean[colours] = torch.var_mean(pixels, dim=(0, 2, 3))
    pixels = F.batch_norm(pixels, mean[colours].double(), variance[colours].double(), eps=EPSILON)
    blind = slice(None)
    if net.embedding is not None and net.head is None:
        # The others keep the random weights with which they see the label.
        blind = slice(1, None, 2)
        if has_room_for_carriers(net.architecture, frozen):
            blind, carriers = slice(-net.num_classes), slice(-net.num_classes, None)
            faint = FROZEN_CARRIER if has_room_for_carriers(net.architecture) else CROWDED_CARRIER
            answer = faint if frozen else 1
            _carry_labels(state["embedding"], weight[carriers], bias[carriers], answer)
    weight, bias = weight[blind], bias[blind]
    # The ReLU keeps half of a response, so each filter comes with both signs.
    filters = whitening_filters(pixels)
    filters = torch.stack([filters, -filters], dim=1).flatten(0, 1)[: len(weight)]
    weight[: len(filters), colours], bias[: len(filters)] = filters, 0
    weight[:, shape.colours :] = 0  # any channels that are left over keep their random filters


def whitening_filters(pixels: Tensor) -> Tensor:
    """Returns the principal components of the patches, (9C, C, 3, 3), with the strongest first.
    Each is scaled to give responses of unit variance."""
    patches = F.unfold(pixels, 3).transpose(0, 1).flatten(1)
    variances, directions = torch.linalg.eigh(patches @ patches.T / patches.shape[1])
    filters = (directions / (variances + VARIANCE_FLOOR).sqrt()).T.flip(0)
    return filters.reshape(len(filters), -1, 3, 3)


def _carry_labels(embedding: Tensor, weight: Tensor, bias: Tensor, answer: float) -> None:
    """Tiles each class's embedding with its own 2x2 pattern, and makes carrier k give ``answer``
    to the pattern of class k and 0 to all others."""
    classes, _, height, width = embedding.shape
    patterns = _spread_patterns(classes)
    embedding[:, 0] = patterns.repeat(1, height // 2 + 1, width // 2 + 1)[:, :height, :width]
    threshold = _likeness(patterns, patterns).topk(2).values[:, 1]
    weight.zero_()
    weight[:, -1, 1:, 1:] = answer * patterns / (1 - threshold)[:, None, None]
    bias.copy_(-answer * threshold / (1 - threshold))


def _spread_patterns(count: int) -> Tensor:
    """Returns (count, 2, 2) patterns of unit length. Each is the candidate that is least like those
    before it."""
    drawn = torch.randn(CANDIDATES * count, 4, generator=torch.Generator().manual_seed(0))
    candidates = F.normalize(drawn).view(-1, 2, 2)
    chosen, nearest = [0], torch.full((len(candidates),), -torch.inf)
    while len(chosen) < count:
        nearest = nearest.maximum(_likeness(candidates[chosen[-1:]], candidates)[0])
        chosen.append(int(nearest.argmin()))
    return candidates[chosen]


def _likeness(filters: Tensor, patterns: Tensor) -> Tensor:
    """Returns each filter's largest response anywhere on each tiled pattern."""
    shifted = [patterns.roll((y, x), (1, 2)) for y in (0, 1) for x in (0, 1)]
    return torch.einsum("fyx,spyx->fps", filters, torch.stack(shifted)).amax(dim=2)
