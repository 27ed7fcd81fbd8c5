"""Goodness, loss, gradients, weights and running statistics agree with the reference."""

from dataclasses import replace

import pytest
import torch

pytest.importorskip("hypothesis")
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import dfkernels

from ..cases import Case, assert_agrees, assert_close, well_posed


@pytest.mark.sweep(2)
@pytest.mark.parametrize("norm", ["positives", "all"])
@pytest.mark.parametrize(
    ("rule", "window"),
    [("df-o", 1), ("df-o", 2), ("df-o", 3), ("df-r", 1), ("df-r", 2), ("df-r", 3)],
)
def test_rules_windows_and_norms(each_kernel_set, rule, window, norm):
    assert_agrees(Case(rule=rule, window=window, norm=norm), each_kernel_set)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "options",
    [
        {"mining": "mean"},
        {"mining": "mean", "rule": "df-r", "window": 3, "norm": "all", "loss": "symba"},
        {"loss": "threshold", "threshold": 0.3},
        {"loss": "symba", "alpha": 300.0},
        {"weight_decay": 5.0, "warmup_steps": 3, "embedding_lr_scale": 3.0, "gradient_noise": 0.5},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_other_losses_and_optimiser_options(each_kernel_set, options):
    assert_agrees(Case(group_size=None, steps=2, more=tuple(options.items())), each_kernel_set)


@st.composite
def cases(draw, widest, longest):
    height, width = draw(st.integers(1, longest)), draw(st.integers(2, longest))
    layers, side = [], min(height, width)
    for _ in range(draw(st.integers(1, 4))):
        pool = side > 3 and draw(st.booleans())
        side //= 1 + pool
        layers.append(f"{draw(st.integers(2, widest))}{'p' * pool}")
    batch = draw(st.integers(1, 7))
    return Case(
        shape=(draw(st.integers(1, 4)), height, width),
        classes=draw(st.integers(2, 13)),
        layers=",".join(layers),
        batch=batch,
        steps=2,
        rule=draw(st.sampled_from(["df-o", "df-r"])),
        window=draw(st.integers(1, 4)),
        norm=draw(st.sampled_from(["positives", "all"])),
        group_size=draw(st.none() | st.integers(-(-batch // 3), 8)),
        negatives=draw(st.integers(1, 11)),
    )


@pytest.mark.parametrize(
    "case",
    [
        Case((1, 2, 2), 2, "5,3", batch=1, steps=2, window=1, norm="all"),
        Case((1, 1, 2), 2, "2,2", batch=1, steps=2, window=1),
        Case((2, 2, 2), 10, "6,6", steps=2, window=3, group_size=2, negatives=6),
    ],
    ids=["a tap sees padding", "a tap sees only zeros", "the first tap rounds worst"],
)
def test_taps_whose_gradient_is_exactly_zero(each_instruction_set, case):
    """These are not examples of the test below, whose filter would drop one that is ill posed."""
    assert_agrees(case, "cpu")


@settings(max_examples=settings().max_examples * 2 // 5)
@given(case=cases(widest=40, longest=13))
def test_any_shape_on_cpu(each_instruction_set, case):
    assume(well_posed(case))
    assert_agrees(case, "cpu")


@pytest.mark.parametrize("fused", ["triton"], indirect=True)
# Shrinking would take hours in the interpreter.
@settings(max_examples=settings().max_examples // 10, phases=[Phase.generate])
@given(case=cases(widest=20, longest=9))
def test_any_shape_on_triton(fused, case):
    assume(well_posed(case))
    assert_agrees(case, fused)


@pytest.mark.parametrize("rule", ["df-o", "df-r"])
def test_wide_layers(each_instruction_set, rule, threads):
    threads(3)
    case = Case((1, 6, 9), layers="70,150p,83,17", steps=1, lr=1e-4, rule=rule)
    assert_agrees(case, "cpu")


def test_many_tiles(each_instruction_set):
    """More tiles than a task's block, and a weight gradient that is summed in shares."""
    assert_agrees(Case((1, 30, 26), layers="3,4p,3", batch=6, group_size=4, steps=1), "cpu")


def test_df_r_across_two_pools(fused):
    assert_agrees(Case((1, 9, 11), layers="3,4p,5p", rule="df-r", window=3, steps=1), fused)


def test_gradients_add_up_over_micro_batches(fused, monkeypatch):
    monkeypatch.setattr(f"dfkernels.backends.{fused}.MICRO_BATCH_BYTES", 1)
    assert_agrees(Case(layers="5p,6", group_size=2, steps=2), fused)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(Case(batch=1), id="one image"),
        pytest.param(Case(classes=2, negatives=9), id="two classes"),
        pytest.param(Case((2, 1, 1), layers="5,6", group_size=None), id="one pixel"),
        pytest.param(Case(layers="5p", window=3), id="one layer"),
    ],
)
def test_smallest_problems(fused, case):
    assert_agrees(replace(case, steps=2), fused)


def gradients(backend, net, *data, **options):
    return dfkernels.Trainer(net, backend=backend, **options).gradients(*data)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda x: torch.full_like(x, 0.7), id="constant"),
        pytest.param(lambda x: (x * 16).round() + 4096, id="mean far above the spread"),
        pytest.param(lambda x: (x * 255).to(torch.uint8), id="uint8"),
        pytest.param(lambda x: x.double().mT.contiguous().mT, id="not contiguous"),
    ],
)
def test_unusual_images(fused, change):
    net, images, *labels = Case(layers="5p,6").draw()
    found = gradients(fused, net, change(images), *labels)
    assert_close(found, gradients("reference", net.cpu().double(), change(images), *labels))


def test_a_tie_goes_to_the_first_negative(each_kernel_set):
    net, images, *_ = Case(layers="5,6").draw()
    net.embedding.data[2:] = net.embedding.data[1]
    # A matrix product may add each row's terms in another order. With one tap an output, and that a
    # power of two, every order gives the same sum.
    for layer in net.layers:
        outputs, inputs = layer.weight.shape[:2]
        each = torch.arange(outputs)
        layer.weight.data.zero_()[each, each % inputs, each % 3, 1] = 0.5
    labels, wrong = torch.zeros(5, dtype=torch.int64), torch.tensor([[3, 1, 2]] * 5)
    embedding = gradients(each_kernel_set, net, images, labels, wrong)["embedding"]
    assert [bool(embedding[k].any()) for k in range(4)] == [True, False, False, True]


def test_batches_may_change_size_and_weights_may_be_replaced(fused):
    net, images, labels, wrong = Case(layers="5p,6").draw()
    trainer = dfkernels.Trainer(net, backend=fused, group_size=2)
    other = Case(layers="5p,6").draw(seed=1)[0]
    for count, negatives, assign in [(2, 2, False), (5, 1, True), (3, 1, False)]:
        data = images[:count], labels[:count], wrong[:count, :negatives]
        for parameter in other.parameters():
            parameter.data = parameter.data * 1.1
        device = net.embedding.device
        net.load_state_dict(
            {k: v.to(device, copy=True) for k, v in other.state_dict().items()}, assign=assign
        )
        assert_close(trainer.gradients(*data), gradients("reference", other, *data, group_size=2))
