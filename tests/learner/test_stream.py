"""A ``Learner`` takes the steps that autograd gives, keeps its books, and resumes whole."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file

import dfkernels
from dfkernels import Learner, Network
from dfkernels.backends import REFERENCE
from dfkernels.data import open_data
from dfkernels.learner.classes import measure_means
from dfkernels.method import equations
from dfkernels.network import model_of

from ..cases import assert_close, same_bits

SHAPE = 2, 7, 6
FORMS = pytest.mark.parametrize("form", ["embedded", "anchored"])


def network(form="anchored", classes=3, layers="5p,5dw,7k1", trained=True, **more):
    net = Network(SHAPE, classes, layers, form=form, seed=0, **more)
    generator = torch.Generator().manual_seed(0)
    for name, tensor in net.state_dict().items() if trained else ():
        if name.endswith(("anchors", "offsets", "running_mean", "running_var")):
            tensor.uniform_(0.3, 0.9, generator=generator)
    if trained and form == "anchored":
        sample = torch.rand(30, *SHAPE, generator=generator), torch.arange(30) % classes
        net.class_energies = measure_means(model_of(net), *sample, REFERENCE)
    return net


def stream(count, classes=3):
    samples = torch.rand(count, *SHAPE, generator=torch.Generator().manual_seed(1))
    return list(zip(samples, (np.arange(count) // 2 % classes).tolist(), strict=True))


def state_of(learner, folder):
    learner.save(folder / "state.safetensors")
    return {name: each.clone() for name, each in load_file(folder / "state.safetensors").items()}


def by_autograd(net, sample, label, window):
    """Moves a network's statistics as one sample does, and leaves the sample's gradients in it."""
    labels = torch.tensor([[label, *(k for k in range(net.num_classes) if k != label)]])
    inputs = [equations.make_rows(sample[None], labels, net.embedding)[0].detach()]
    for layer in net.layers:
        variance, mean = torch.var_mean(inputs[-1][0], dim=(1, 2), correction=0)
        square = (layer.running_var + layer.running_mean**2).lerp(variance + mean**2, 1 / 256)
        layer.running_var = square - layer.running_mean.lerp_(mean, 1 / 256) ** 2
        inputs.append(layer(inputs[-1]).detach())
    for top, scored in enumerate(net.layers):
        low = max(0, top - window + 1)
        h = inputs[low] if low else equations.make_rows(sample[None], labels, net.embedding)[0]
        for layer in net.layers[low : top + 1]:
            h = layer(h)
        if net.form == "anchored":
            energy = equations.energy(h[:, None], scored.shape.grid).flatten(1)
            g = energy @ scored.anchors.flatten(1).T / energy.numel() ** 0.5 + scored.offsets
            F.cross_entropy(g, labels[:, 0]).backward()
        else:
            g = h.square().mean(dim=(1, 2, 3))
            (F.relu(0.4 + g[1:].max() - g[0]) + 0.002 * g[1:].max()).backward()


@pytest.mark.sweep(1)
@FORMS
@pytest.mark.parametrize(("window", "layers"), [(1, "5p,6"), (2, "5p,5dw,7k1"), (3, "5k5,6,7fc")])
def test_the_sums_are_autograd_s_at_constant_statistics(
    each_kernel_set, form, window, layers, tmp_path
):
    net = network(form, layers=layers)
    twin = copy.deepcopy(net).double()
    learner = Learner(net, window=window, accumulate=4, backend=each_kernel_set)
    for sample, label in stream(3)[1:]:
        learner.learn(sample, label)
        by_autograd(twin, sample.double(), label, window)
    found = state_of(learner, tmp_path)
    expected = {f"training.sum.{k}": each.grad / 4 for k, each in twin.named_parameters()}
    expected |= {f"training.fast.{name}": each for name, each in twin.named_buffers()}
    assert_close({name: found[name].view(each.shape) for name, each in expected.items()}, expected)


@pytest.mark.sweep(1)
@FORMS
@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_steps_are_pytorch_s_and_the_network_is_their_average(fused, form, optimizer):
    net, adam = network(form, layers="5p,6"), optimizer == "adam"
    fast, average, start = (copy.deepcopy(net).double() for _ in range(3))
    learner = Learner(net, optimizer=optimizer, lr=0.01, accumulate=1 + adam, backend=fused)
    scales = {"embedding": 10, "anchors": 32}
    groups = [
        {"params": [p], "lr": 0.01 * scales.get(k.split(".")[-1], 1)}
        for k, p in fast.named_parameters()
    ]
    theirs = (torch.optim.Adam if adam else torch.optim.SGD)(groups)
    warm_up = torch.optim.lr_scheduler.LambdaLR(theirs, lambda step: (step + 1) / 8)
    for number, (sample, label) in enumerate(stream(4), 1):
        learner.learn(sample, label)
        by_autograd(fast, sample.double(), label, 2)
        if number % (1 + adam) == 0:
            for each in fast.parameters():
                each.grad /= 1 + adam  # the mean, which differs from the sum beside Adam's epsilon
            theirs.step(), theirs.zero_grad(), warm_up.step()
            for name, each in average.state_dict().items():
                each.lerp_(fast.state_dict()[name], 2 / 513 if adam else 1)
    assert_close(net.state_dict(), average.state_dict(), 1e-6)
    assert not any(each.equal(start.state_dict()[k]) for k, each in average.state_dict().items())


@pytest.mark.sweep(1)
@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
@pytest.mark.parametrize(
    ("freeze", "learned"), [(2, ["2."]), (3, ["1.anchors", "1.offsets", "2.anchors", "2.offsets"])]
)
def test_what_is_frozen_stays(fused, optimizer, freeze, learned):
    net = network()
    before = copy.deepcopy(net.state_dict())
    learner = Learner(net, freeze=freeze, optimizer=optimizer, accumulate=1, lr=0.1, backend=fused)
    for each in stream(2):
        learner.learn(*each)
    changed = {name for name, each in net.state_dict().items() if not each.equal(before[name])}
    assert changed == {name for name in before if name[7:].startswith(tuple(learned))}


@FORMS
def test_it_predicts_as_its_network_does_and_only_classes_that_it_has_met(form, tmp_path):
    net = network(
        form, 5, trained=form == "anchored", mirror=True, class_names=["a", "b", 5, "d", "e"]
    )
    learner = Learner(net, spare_classes=2, lr=0.05, accumulate=1)
    assert net.num_classes == 5
    for each in stream(40, classes=6):
        learner.learn(*each)
    assert net.class_names == ("a", "b", 5, "d", "e", 6)
    samples = torch.stack([sample * scale for sample, _ in stream(4) for scale in (0.1, 0.5, 1)])
    assert list(map(learner.predict, samples)) == net.predict(samples).tolist()
    learner.save(tmp_path / "state.safetensors")
    opened = dfkernels.load(tmp_path / "state.safetensors")
    assert same_bits(opened.state_dict(), net.state_dict())
    assert opened.class_names == net.class_names


def test_a_sleeping_class_changes_nothing():
    nets = network(), network()
    for net, spare in zip(nets, (0, 2), strict=True):
        learner = Learner(net, spare_classes=spare, accumulate=2, lr=0.05)
        for each in stream(8):
            learner.learn(*each)
    assert_close(*(net.state_dict() for net in nets), 1e-6)


def test_the_memory_stays_balanced_under_one_class(tmp_path):
    learner, samples = Learner(network(), replay=8, spare_classes=1), stream(60)
    for number, (sample, label) in enumerate(samples):
        learner.learn(sample, label if number < 20 else 3)
    state = state_of(learner, tmp_path)
    assert state["training.replay.labels"].bincount().tolist() == [2, 2, 2, 2]
    given = [sample.bfloat16() for sample, _ in samples]
    assert all(any(map(kept.equal, given)) for kept in state["training.replay.samples"])
    for sample, _ in samples[:20]:
        learner.learn(sample, 0)
    rehearsed = state_of(learner, tmp_path)["training.counts"] - state["training.counts"]
    assert rehearsed[1] == 20 + sum(min(earlier, 6) for earlier in range(20))


@FORMS
@pytest.mark.parametrize(
    "options", [{"rule": "df-r"}, {"optimizer": "sgd"}, {"replay": 5, "spare_classes": 2}]
)
def test_it_resumes_as_if_it_had_not_stopped(form, options, tmp_path):
    whole = Learner(network(form, 2, trained=False), **options)
    samples = stream(45, classes=2 + options.get("spare_classes", 0))
    for each in samples[:5]:
        whole.learn(*each)
    whole.save(tmp_path / "early.safetensors")
    resumed = Learner.load(tmp_path / "early.safetensors")
    for each in samples[5:]:
        whole.learn(*each), resumed.learn(*each)
    assert same_bits(state_of(resumed, tmp_path), state_of(whole, tmp_path))


@pytest.mark.parametrize(
    ("sample", "label", "message"),
    [
        (torch.zeros(SHAPE), 4, "or 3 for a new one"),
        (torch.zeros(SHAPE), -1, "label"),
        (torch.zeros(SHAPE), 1.5, "label"),
        (torch.zeros(SHAPE), "cat", "label"),
        (torch.full(SHAPE, torch.nan), 3, "NaN"),
        (torch.full(SHAPE, 1e20), 0, "the limit is"),
        (torch.zeros(2, *SHAPE), 0, "one sample is"),
        (torch.zeros(2, 6, 7), 0, "one sample is"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(sample, label, message, tmp_path):
    learner = Learner(network(), replay=2, spare_classes=1)
    learner.learn(*stream(1)[0])
    before = state_of(learner, tmp_path)
    with pytest.raises((TypeError, ValueError), match=message):
        learner.learn(sample, label)
    assert same_bits(state_of(learner, tmp_path), before)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Learner(network(), replya=2), "replay"),
        (lambda: Learner(network(), negatives=2), "anchored form"),
        (lambda: Learner(network(), freeze=4), "freeze=4"),
        (lambda: Learner(network("embedded"), freeze=3), "freeze=3"),
        (lambda: Learner(network("embedded"), freeze=1, spare_classes=1), "embedding"),
        (lambda: Learner(network(decode_layers=[0]), freeze=1), "decode_layers"),
        (lambda: Learner(network("embedded", head=True)), "head"),
        (lambda: Learner(network(), optimizer="sgd", accumulate=4), "accumulate"),
        (lambda: Learner(network(), replay=10**12), "replay"),
        (lambda: Learner(network(), replay=2, rehearse=10**8), "rehearse"),
        (lambda: Learner(network().double()), "float32"),
        (lambda: Learner(network().requires_grad_(False)), "requires_grad"),
        (lambda: Learner(network()).learn(torch.zeros(SHAPE), 3), "spare_classes"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_network_that_was_changed_behind_it_is_noticed():
    learner = Learner(net := network())
    net.load_state_dict(network(trained=False).state_dict())
    with pytest.raises(RuntimeError, match="make a new Learner"):
        learner.learn(*stream(1)[0])


@pytest.mark.parametrize(("form", "least"), [("anchored", 0.7), ("embedded", 0.4)])
def test_a_new_network_learns(form, least):
    images, labels = open_data("fashion-mnist-sample")[0].sample()
    learner = Learner(net := Network((1, 28, 28), 10, "16p,16p", form=form, seed=0))
    for each in zip(images[:1700], labels[:1700], strict=True):
        learner.learn(*each)
    assert dfkernels.evaluate(net, (images[1700:], labels[1700:])).accuracy > least
