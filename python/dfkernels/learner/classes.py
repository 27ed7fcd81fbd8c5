"""Adds classes to an anchored network without forgetting the old ones, from each class's mean.

Steps on a run of one class's samples would move everything towards it. So a new class is *young*
at first: its anchors are computed, as a linear discriminant between its mean energies and those of
the classes that it resembles, and its samples are stepped on only among other classes' samples.
"""

from collections.abc import Sequence
from typing import Final

import torch
from torch import Tensor

from ..backends import Backend
from ..engines import inference
from ..method import equations
from ..method.model import LayerTensors, Model
from .inputs import TINY

LEAST: Final = 8  # samples of each old class, before a trained network takes a new one
MEASURED: Final = 64  # images of each class, from which ``train`` takes its mean
MEAN_SPAN: Final = 128  # samples that a mean follows
LESSONS: Final = 128  # steps on a class, after which it is no longer young
RECENT: Final = 16  # labels that show whether the stream is mixed, and samples between two fits
# These are shares of the margin by which the old classes win at their means. The first softens the
# choice of the classes that a new one resembles, and the second is its lead over them at its mean.
SOFTNESS: Final = 0.45
LEAD: Final = 0.3
LEAST_MARGIN: Final = 0.1
FAVOUR: Final = 0.7  # the new class's margin at its mean, over the least that an old one keeps
FLOOR: Final = 0.01  # of an energy's variance, as a share of their mean


def measure_means(model: Model, images: Tensor, labels: Tensor, backend: Backend) -> Tensor:
    """Returns each class's mean energies in all blocks, scaled as the goodness takes them. A class
    that has no image gets the mean of all."""
    members = torch.nn.functional.one_hot(labels, model.architecture.classes)
    chosen = (members.cumsum(dim=0) * members).sum(dim=1) <= MEASURED
    if backend.fused:
        features = inference.energies(model, images[chosen], backend).float().cpu()
    else:
        features = torch.cat([_energies(model, some) for some in images[chosen].split(MEASURED)])
    members = members[chosen].T.float()
    members[members.sum(dim=1) == 0] = 1
    return members @ features / members.sum(dim=1, keepdim=True)


@torch.no_grad()
def _energies(model: Model, images: Tensor) -> Tensor:
    h, blocks = model.stage(images.to(model.device), model.dtype)[:, None], []
    for shape in model.shapes:
        h = equations.infer_layer(model, shape.index, h)
        if shape.scored:
            blocks.append(equations.energy(h, shape.grid).flatten(1) / shape.features**0.5)
    return torch.cat(blocks, dim=1).float().cpu()


class Classes:
    """``template/learner_classes.inc`` does the same on a device."""

    def __init__(self, blocks: Sequence[tuple[LayerTensors, LayerTensors]], books: Tensor) -> None:
        """``blocks`` are those that decode, as their average and as they learn."""
        self.blocks = [[(x.anchors.data.flatten(1), x.offsets.data) for x in b] for b in blocks]  # type: ignore[union-attr]
        self.sizes = [average[0].shape[1] for average, _ in self.blocks]
        like = self.blocks[0][0][0]
        self.features = like.new_zeros(sum(self.sizes))  # of the last sample
        self.means = like.new_zeros(len(like), sum(self.sizes))
        self.counts = torch.zeros(2, len(like), dtype=torch.int32)
        (self.seen, self.lessons), self.recent = self.counts.numpy(), books.numpy()[1:]

    def may_step(self, label: int, classes: int) -> bool:
        """Notes the label of the stream's next sample, and tells whether to step on it: on a young
        class, only while the others have at least half of their share of the recent samples."""
        young, recent = bool(self.lessons[label]), int(self.recent[0])
        self.recent[0] = recent % (1 << (RECENT - 1)) << 1 | (not young)
        grown = classes - self.lessons.nonzero()[0].size
        return not young or 2 * recent.bit_count() * classes >= RECENT * grown

    def add(self, label: int, stepped: bool) -> None:
        self.seen[label] = min(self.seen[label], MEAN_SPAN - 1) + 1
        self.lessons[label] -= stepped and self.lessons[label] > 0
        change = (self.features - self.means[label]) / int(self.seen[label])
        if self.lessons.any() and not self.lessons[label] and self.seen[label] >= MEASURED:
            # As the layers learn, a young class that does not come follows the others' energies.
            young = (self.counts[1, :, None] > 0).to(change.device)
            total = (self.means * ~young).sum(dim=0)
            self.means += young * self.means * change / (total + self.means + TINY)
        self.means[label] += change

    def fit(self, label: int, with_fast: bool) -> None:
        """Sets a class's anchors against the classes before it. An energy's variance is taken to
        go with its square, which measures as well as a covariance and needs no memory."""
        if not self.seen[:label].any():
            return
        known = (self.counts[0, :label] > 0).to(self.means.device)
        anchors = torch.cat([average[0][:label] for average, _ in self.blocks], dim=1)
        means = self.means[: label + 1]
        scores = means @ anchors.T + sum(average[1][:label] for average, _ in self.blocks)
        best = scores.amax(dim=1)
        margin = (best - scores.mean(dim=1))[:-1][known].mean().clamp(min=LEAST_MARGIN)
        shares = (scores[-1] / (SOFTNESS * margin)).masked_fill(~known, -torch.inf).softmax(dim=0)
        gap, variance = means[-1] - shares @ means[:-1], means.square().mean(dim=0)
        direction = gap / (variance + FLOOR * variance.mean() + TINY)
        anchor = shares @ anchors + direction * (LEAD * margin / (direction @ gap + TINY))
        rooms = best - means @ anchor
        room = rooms[:-1][known].min()
        offset = torch.minimum((FAVOUR * room + rooms[-1]) / (1 + FAVOUR), room)
        for block, part in zip(self.blocks, anchor.split(self.sizes), strict=True):
            for rows, offsets in block[: 1 + with_fast]:
                rows[label], offsets[label] = part, offset / len(self.blocks)
