"""With rule="bp" a step is the plain PyTorch loop, and a window only detaches.

Each seed draws a model, a loss, an optimiser and a kind of batch from those that people bring.
"""

import random
from collections import UserDict, namedtuple
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType, SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence
from torch.utils.checkpoint import checkpoint

import dfkernels

WIDTH, TOKENS, DEPTH, STEPS = 6, 7, 4, 4
Pair = namedtuple("Pair", "ids name")


@dataclass(frozen=True)
class Record:
    ids: torch.Tensor


# Each of these wraps a tensor, and takes it out again.
WRAPS = [
    (lambda x: x, lambda x: x),
    (lambda x: {"ids": [x]}, lambda x: x["ids"][0]),
    (lambda x: UserDict(ids=x), lambda x: x.data["ids"]),
    (lambda x: MappingProxyType({"ids": x}), lambda x: x["ids"]),
    (lambda x: Pair(x, "text"), lambda x: x.ids),
    (Record, lambda x: x.ids),
    (lambda x: pack_sequence(list(x)), lambda x: pad_packed_sequence(x, True)[0]),
]
OPTIMISERS = [
    "adam",
    partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=0.01),
    partial(torch.optim.AdamW, lr=0.01, eps=1e-4),
    partial(torch.optim.RMSprop, lr=0.01, eps=1e-4),
]
KINDS = "plain norm dropout lazy shared borrowed branch in_place checkpoint reentrant frozen"


class Block(nn.Module):
    def __init__(self, kind, parts):
        super().__init__()
        self.kind, self.parts, self.first = kind, parts, not parts.blocks
        self.linear = nn.LazyLinear(WIDTH) if kind == "lazy" else nn.Linear(WIDTH, WIDTH)
        self.linear = parts.shared if kind == "shared" else self.linear
        if kind == "frozen":
            self.linear.requires_grad_(False)
        self.embedding = parts.embedding if self.first else None
        self.extra = {"norm": nn.BatchNorm1d(3), "branch": nn.Linear(WIDTH, WIDTH)}.get(kind)
        self.register_buffer("ones", torch.ones(1).expand(WIDTH))

    def forward(self, given):
        x = self.embedding(self.parts.batch[1](given)) if self.first else self.parts.wrap[1](given)
        if self.kind == "borrowed":
            x = x + self.parts.embedding.weight[0]
        if self.kind == "in_place":
            x = x.mul_(0.5)
        if self.kind in ("checkpoint", "reentrant"):
            h = checkpoint(self.linear, x, use_reentrant=self.kind == "reentrant")
        else:
            h = self.linear(x)
        if self.kind == "norm" or (self.kind == "branch" and self.parts.step % 2):
            h = self.extra(h)
        self.parts.kept.append(h.square().mean())
        h = F.dropout(h.tanh(), 0.2 * (self.kind == "dropout")) + self.ones
        return self.parts.wrap[0](h)


class Head(nn.Linear):
    def forward(self, h):
        return super().forward(self.unwrap(h))


def draw(seed, window):
    """Returns a network, its loss, and what they share. Two calls give equal and separate ones."""
    choose, _ = random.Random(seed), torch.manual_seed(seed)
    parts = SimpleNamespace(blocks=[], kept=[], step=0)
    parts.batch, parts.wrap = choose.choice(WRAPS), choose.choice(WRAPS)
    parts.optimiser = choose.choice(OPTIMISERS)
    parts.options = choose.choice([{}, {}, {"clip": 0.3}, {"accumulate": 2}])
    sparse = parts.optimiser == "adam" and not parts.options
    parts.embedding, parts.shared = (
        nn.Embedding(TOKENS, WIDTH, sparse=sparse),
        nn.Linear(WIDTH, WIDTH),
    )
    kinds = [each for each in KINDS.split() if each != "reentrant" or window is None]
    for _ in range(DEPTH):
        parts.blocks.append(Block(choose.choice(kinds), parts))
    heads = [Head(WIDTH, TOKENS) for _ in range(DEPTH)]
    for head in heads:
        head.unwrap = parts.wrap[1]
    if choose.random() < 0.3:
        heads[-1].weight = parts.embedding.weight
    if window is None or (window > 1 and choose.random() < 0.5):
        heads[0] = heads[2] = None
    net = dfkernels.LocalNetwork(parts.blocks, heads=heads)
    parts.temperature, terms = (
        torch.ones((), dtype=torch.float64, requires_grad=True),
        choose.sample(range(3), 2),
    )

    def loss(scores, targets):
        more = [
            lambda: 0.01 * parts.blocks[0].linear.weight.abs().sum(),
            lambda: 0.1 * sum(parts.kept[-(window or DEPTH) :]),
            lambda: 0,
        ]
        scores = scores.flatten(0, 1) / parts.temperature
        return F.cross_entropy(scores, targets.flatten()) + sum(more[each]() for each in terms)

    return net.double(), loss, parts


def batches(parts):
    generator = torch.Generator().manual_seed(0)
    for step in range(STEPS):
        parts.step, ids = step, torch.randint(TOKENS, (5, 3), generator=generator)
        parts.kept.clear()
        yield step, parts.batch[0](ids), (ids + 1) % TOKENS


def by_the_plain_loop(net, loss, parts, window):
    held = [*net.blocks.parameters(), *(p for h in net.heads if h for p in h.parameters())]
    held, every = list(dict.fromkeys(held)), parts.options.get("accumulate", 1)
    if parts.optimiser == "adam":
        optimiser = torch.optim.AdamW(held, 4e-3, weight_decay=0)
    else:
        optimiser = parts.optimiser(held)
    tops = [index for index, head in enumerate(net.heads) if head is not None]
    for step, x, y in batches(parts):
        before = {each: each.clone() for each in net.buffers() if all(each.stride())}
        for top in tops if window else tops[-1:]:  # each loss runs the blocks again
            for buffer, values in before.items():
                buffer.copy_(values)
            torch.manual_seed(step), parts.kept.clear()
            h = x
            for index, block in enumerate(net.blocks[: top + 1]):
                cuts = window and index and index == top - window + 1
                h = block(parts.wrap[0](parts.wrap[1](h).detach().clone()) if cuts else h)
            (loss(net.heads[top](h), y) / every).backward()
        if (step + 1) % every == 0:
            for each in (each for each in held if each.grad is not None):
                each.grad = each.grad.to_dense()
            nn.utils.clip_grad_norm_(held, parts.options.get("clip", torch.inf))
            optimiser.step(), optimiser.zero_grad()
    return optimiser


@pytest.mark.parametrize("window", [None, 1, 2, 3])
@pytest.mark.parametrize("seed", range(40))
def test_weights_buffers_and_the_optimiser_s_state(seed, window):
    plain, plain_loss, plain_parts = draw(seed, window)
    net, loss, parts = draw(seed, window)
    if window:  # the oracle would draw a lazy module's weights anew among its dropout's masks
        for each, own in (plain, plain_parts), (net, parts):
            torch.manual_seed(0), each(next(batches(own))[1])
    expected = by_the_plain_loop(plain, plain_loss, plain_parts, window)
    made, options = [], {"window": window} if window else {"rule": "bp"}
    if parts.optimiser != "adam":
        options["optimizer"] = lambda own: made.append(parts.optimiser(own)) or made[-1]
    trainer = dfkernels.Trainer(net, loss=loss, **options, **parts.options)
    for step, x, y in batches(parts):
        torch.manual_seed(step)
        trainer.step(x, y)

    same = partial(torch.testing.assert_close, rtol=1e-6, atol=1e-7)
    same(net.state_dict(), plain.state_dict())
    same(parts.temperature.grad, plain_parts.temperature.grad)
    state = {p: each.state[p] for each in made or [trainer.optimizer] for p in each.state}
    for ours, theirs in zip(net.parameters(), plain.parameters(), strict=True):
        for name, value in expected.state.get(theirs, {}).items():
            same(state[ours][name], value, check_dtype=False)
        assert ours.grad is None
