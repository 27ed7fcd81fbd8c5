"""Trains the race's rival by backpropagation in stock PyTorch.

It has the fast recipe's tricks, and can take those of airbench (arXiv:2404.00498) and its
successors: a whitening stem, a smooth activation, renormalised weights and small images first. The
defaults are those that paid on validation images.
It is channels-last and eager, because ``torch.compile`` makes a step no faster on the CPUs measured
and its compiling would count. It shares our data handling and our Newton-Schulz.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dfkernels.data.augment import alternate_flips, augment
from dfkernels.method.muon import STEPS, TINY, A, B, C

ACTIVATIONS: Final[dict[str, Callable[[], nn.Module]]] = {
    "relu": lambda: nn.ReLU(True),
    "silu": nn.SiLU,
    "gelu": nn.GELU,
}
SMALL_SIDE: Final = 0.75  # of the images' own


class WhiteningStem(nn.Module):
    """Applies fixed filters that whiten 2x2 patches, each with both signs."""

    filters: Tensor
    bias: Tensor

    def __init__(self, pixels: Tensor) -> None:
        super().__init__()
        patches = F.unfold(pixels, 2).transpose(0, 1).flatten(1)
        variances, directions = torch.linalg.eigh(torch.cov(patches))
        filters = (directions / (variances + 5e-4).sqrt()).T
        both = torch.cat([filters, -filters])
        self.register_buffer("filters", both.unflatten(1, (-1, 2, 2)))
        self.register_buffer("bias", -both @ patches.mean(dim=1))

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(F.pad(x, (0, 1, 0, 1), "replicate"), self.filters, self.bias)


class Rival(nn.Module):
    """Our layers, and a linear head on the maximum or the mean over a grid of ``cells``, or on
    our energy. With ``norm_last``, batch norm comes between the pool and the ReLU, as is usual."""

    def __init__(
        self,
        colours: int,
        classes: int,
        layers: str,
        head: str,
        cells: int,
        identity: bool,
        norm_last: bool,
        mirror: bool,
        activation: str = "relu",
        stem: WhiteningStem | None = None,
    ) -> None:
        super().__init__()
        self.body, channels = nn.Sequential(), colours
        if stem is not None:
            self.body.extend([stem, ACTIVATIONS[activation]()])
            channels = len(stem.filters)
        for number, item in enumerate(layers.split(",")):
            if not (norm_last if number else stem):
                self.body.append(nn.BatchNorm2d(channels, affine=False))
            width = int(item.rstrip("p"))
            convolution = nn.Conv2d(channels, width, 3, padding=1, bias=not norm_last)
            if identity and (number or stem):
                copied = torch.arange(width)
                convolution.weight.data[copied, copied % channels, 1, 1] += 1
            self.body.extend([convolution, *[nn.MaxPool2d(2)] * item.endswith("p")])
            self.body.extend([*[nn.BatchNorm2d(width)] * norm_last, ACTIVATIONS[activation]()])
            channels = width
        self.linear = nn.Linear(channels * cells**2, classes)
        nn.init.zeros_(self.linear.weight)
        self.head, self.cells, self.mirror = head, cells, mirror

    def forward(self, images: Tensor, scale: float = 1.0) -> Tensor:
        x = images.to(torch.float32, memory_format=torch.channels_last) / 255
        h = self.body(x if scale == 1 else F.interpolate(x, scale_factor=scale, mode="bilinear"))
        pool = F.adaptive_max_pool2d if self.head == "max" else F.adaptive_avg_pool2d
        features = pool(h.square() if self.head == "energy" else h, self.cells).flatten(1)
        return self.linear(features / features.shape[1] ** 0.5)

    @torch.no_grad()
    def predict(self, images: Tensor) -> Tensor:
        self.eval()
        scores = (self(x) + self(x.flip(3)) if self.mirror else self(x) for x in images.split(128))
        return torch.cat([each.argmax(dim=1) for each in scores])


def left_factors(grams: Tensor) -> Tensor:
    """Returns, for each X X', the matrix that takes X to ``orthogonalise(X)``. Newton-Schulz
    multiplies X from the left by polynomials in that small matrix, so it can run on it alone."""
    squared_norm = grams.diagonal(dim1=1, dim2=2).sum(dim=1)[:, None, None] + TINY
    grams = grams / squared_norm
    total = grams  # until the first step
    for step in range(STEPS):
        factor = torch.baddbmm(grams, grams, grams, beta=B, alpha=C)
        factor.diagonal(dim1=1, dim2=2).add_(A)
        total = factor @ total if step else factor
        if step + 1 < STEPS:
            grams = factor @ grams @ factor
    return total * squared_norm.rsqrt()


class Muon:
    """With ``renormalise``, each weight keeps its first norm, in place of decaying. The matrix
    products are in ``dtype``."""

    def __init__(
        self,
        weights: list[Tensor],
        momentum: float,
        decay: float,
        renormalise: bool,
        dtype: torch.dtype,
    ) -> None:
        self.momentum, self.decay, self.dtype = momentum, 0 if renormalise else decay, dtype
        self.norms = [(weight, weight.detach().norm()) for weight in weights if renormalise]
        self.by_width: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for weight in weights:
            self.by_width[len(weight)].append((weight, torch.zeros_like(_flat(weight))))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for pairs in self.by_width.values():
            directions = []
            for weight, mean in pairs:
                assert weight.grad is not None
                gradient = _flat(weight.grad)
                mean.mul_(self.momentum).add_(gradient)
                directions.append(gradient.add_(mean, alpha=self.momentum).to(self.dtype))
            factors = left_factors(torch.stack([x @ x.T for x in directions]))
            for (weight, _), factor, x in zip(pairs, factors, directions, strict=True):
                _flat(weight).mul_(1 - rate * self.decay).sub_(factor @ x, alpha=rate)
        for weight, norm in self.norms:
            weight.mul_(norm / weight.norm())


def _flat(weight: Tensor) -> Tensor:
    """Returns a view of a channels-last weight as a matrix."""
    return weight.permute(0, 2, 3, 1).view(len(weight), -1)


def train(
    images: Tensor,
    labels: Tensor,
    *,
    layers: str,
    seconds: float,
    head: str = "energy",
    cells: int = 2,
    identity: bool = True,
    norm_last: bool = True,
    batch_size: int = 128,
    lr: float = 4e-3,
    head_lr_scale: float = 12,
    muon_lr_scale: float = 12,
    momentum: float = 0.8,
    weight_decay: float = 0.0,
    smoothing: float = 0.1,
    warmup: float = 0.05,
    crop: int = 0,
    flip: bool = True,
    stem: bool = True,
    activation: str = "relu",
    renormalise: bool = False,
    small_share: float = 0.0,
    autocast: torch.dtype | None = None,
    seed: int = 0,
) -> Rival:
    """Trains for exactly ``seconds``: its rate follows the clock. ``images`` are uint8, and
    are shrunk for the first ``small_share`` of the time."""
    started = time.perf_counter()
    torch.manual_seed(seed)
    net = Rival(
        images.shape[1],
        int(labels.max()) + 1,
        layers,
        head,
        cells,
        identity,
        norm_last,
        mirror=flip,
        activation=activation,
        stem=WhiteningStem(images[:512] / 255) if stem else None,
    )
    net.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    weights: list[Tensor] = [p for p in net.parameters() if p.ndim == 4]
    muon = Muon(weights, momentum, weight_decay, renormalise, autocast or torch.float32)
    biases = [p for p in net.parameters() if p.ndim == 1]
    adam = torch.optim.Adam(biases, fused=True)
    adam.add_param_group({"params": [net.linear.weight]})
    for step, (indices, flips) in enumerate(_batches(len(labels), batch_size, seed)):
        progress = (time.perf_counter() - started) / seconds
        if progress >= 1:
            break
        batch = augment(images[indices], crop, flips if flip else False, step, None)
        net.zero_grad()
        with torch.autocast("cpu", autocast, enabled=autocast is not None):
            scores = net(batch, SMALL_SIDE if progress < small_share else 1)
        F.cross_entropy(scores.float(), labels[indices], label_smoothing=smoothing).backward()
        rate = lr * min(progress / warmup, 1) * (1 - progress)
        for group, scale in zip(adam.param_groups, (1, head_lr_scale), strict=True):
            group["lr"] = rate * scale
        adam.step()
        muon.step(rate * muon_lr_scale)
    return net


def _batches(count: int, batch_size: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields each batch's images and which of them are mirrored, without end."""
    for epoch in itertools.count():
        marks = alternate_flips(count, seed, epoch)
        for indices in torch.randperm(count).split(batch_size):
            yield indices, marks[indices]
