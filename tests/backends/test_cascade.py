"""A cascade sends on only the hardest wrong labels, alike on every back end."""

import copy
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

import dfkernels

from ..cases import Case, assert_agrees, assert_close, outcome, same_bits

CASE = Case(classes=7, negatives=6, layers="5,6p,7,4", steps=2)


def cascading(cascade, *more, **fields):
    return replace(CASE, more=(("cascade", cascade), *more), **fields)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(cascading((2, 3)), id="df-o"),
        pytest.param(cascading((1, 1)), id="one kept"),
        pytest.param(cascading((2, 2), window=4), id="two losses cross the cut"),
        pytest.param(cascading((2, 2), window=4, rule="df-r"), id="df-r"),
        pytest.param(cascading((1, 2), ("feedback", "sign"), rule="df-r"), id="signs"),
        pytest.param(cascading((1, 3), block_size=2), id="blocks"),
        pytest.param(cascading((1, 2), ("freeze", 2)), id="a frozen cut"),
        pytest.param(cascading((3, 4), classes=20, negatives=18), id="many labels"),
    ],
)
def test_it_agrees_with_the_reference(each_kernel_set, case):
    assert_agrees(case, each_kernel_set)


def test_the_reference_follows_the_definition():
    """Above the cut, a greedy step is one that was given the kept labels. Below, it is as ever."""
    net, images, labels, wrong = replace(CASE, batch=24).draw()

    def run(wrong, **options):
        twin = copy.deepcopy(net).double()
        trainer = dfkernels.Trainer(twin, backend="reference", window=1, **options)
        return trainer.gradients(images, labels, wrong), trainer.step(
            images, labels, wrong
        ).goodness

    (whole, goodness), (found, partial) = run(wrong), run(wrong, cascade=(2, 2))
    hardest = goodness[:, 1:, 1].topk(2).indices
    few, _ = run(wrong.gather(1, hardest))
    late = ("layers.2", "layers.3")
    assert_close(found, {k: (few if k.startswith(late) else whole)[k] for k in whole}, 1e-12)
    assert not torch.allclose(found["layers.3.weight"], whole["layers.3.weight"])
    kept = F.pad(F.one_hot(hardest, 6).any(dim=1), (1, 0), value=True)
    goodness[..., 2:][~kept] = -torch.inf
    torch.testing.assert_close(partial, goodness)


@pytest.mark.sweep(0)
def test_keeping_every_label_changes_nothing(backend):
    case = replace(CASE, steps=1, layers="5,6")
    plain = outcome(case, *case.draw(), backend)
    assert same_bits(outcome(cascading((1, 6), steps=1), *case.draw(), backend), plain)


def test_among_equals_the_first_go_on(backend):
    net, images, labels, wrong = replace(CASE, layers="5,6").draw()
    net.layers[0].weight.data.zero_()  # so every row has the same goodness
    goodness = dfkernels.Trainer(net, backend=backend, cascade=(1, 2)).step(images, labels).goodness
    assert goodness[..., 1].isfinite().tolist() == [[True] * 3 + [False] * 4] * len(wrong)


def test_a_goodness_that_is_not_finite_at_the_cut_is_an_error(backend):
    net, images, labels, _ = replace(CASE, layers="5,6").draw()
    net.embedding.data[labels.max() + 1 :] = torch.nan  # only in negative rows
    assert net.embedding.isnan().any()
    with pytest.raises(FloatingPointError, match="layer 0"):
        dfkernels.Trainer(net, backend=backend, cascade=(1, 2)).step(images, labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cascade": 2}, "must be a pair"),
        ({"cascade": (0, 2)}, "depth must be at least 1"),
        ({"cascade": (1, 0)}, "labels to keep must be at least 1"),
        ({"cascade": (4, 2)}, "under the 4 blocks, not 4"),
        ({"cascade": (1, 2), "norm": "all"}, "cannot go with norm='all'"),
        ({"cascade": (1, 2), "mining": "mean"}, "cannot go with mining='mean'"),
        ({"cascade": (1, 2), "rule": "bp"}, "cannot go with rule='bp'"),
    ],
)
def test_what_cannot_cascade_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dfkernels.Trainer(CASE.draw()[0], **options)


def test_only_an_embedded_network_cascades():
    blocks = [torch.nn.Conv2d(2, 2, 1), torch.nn.Conv2d(2, 2, 1)]
    with pytest.raises(ValueError, match=r"cascade=\(1, 1\) is for a Network"):
        dfkernels.Trainer(dfkernels.LocalNetwork(blocks, (1, 4, 4), 3), cascade=(1, 1))
    with pytest.raises(ValueError, match="cascade has no meaning in the anchored form"):
        dfkernels.Trainer(dfkernels.Network((1, 4, 4), 3, "4,4", form="anchored"), cascade=(1, 1))
