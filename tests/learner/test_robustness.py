"""A ``Learner`` adds a class without forgetting, and survives a glitch and a torn file."""

import copy

import pytest
import torch

import dfkernels
from dfkernels import Learner, Network
from dfkernels.backends import REFERENCE, select
from dfkernels.data import open_data
from dfkernels.learner.classes import measure_means
from dfkernels.network import model_of

from ..data.test_units import draw
from .test_stream import network, state_of, stream


@pytest.fixture(scope="module")
def fashion():
    """A network that lacks the ankle boots, which are like its sneakers; a stream; and a test."""
    training, test = open_data("fashion-mnist-sample")
    order = torch.randperm(training.size(), generator=torch.Generator().manual_seed(0))
    x, y = training.images[order], training.labels[order]
    known = x[:4000][y[:4000] < 9], y[:4000][y[:4000] < 9]
    net = dfkernels.train(known, form="anchored", layers="8p,16p", epochs=2, progress=False).model
    return net, (x[4000:], y[4000:]), (test.images, test.labels)


def recalls(net, images, labels):
    right = (net.predict(images) == labels).float()
    return torch.stack([right[labels == k].mean() for k in range(10)])


@pytest.mark.parametrize(
    "options", [{}, {"replay": 50}, {"optimizer": "sgd"}, {"freeze": 2}], ids=str
)
@pytest.mark.parametrize("gathers", [False, True])
def test_a_new_class_costs_the_old_ones_little_and_outlasts_them(
    fashion, gathers, options, tmp_path
):
    net, (x, y), test = fashion
    net.save(tmp_path / "net")
    net, old = dfkernels.load(tmp_path / "net"), list(zip(x[y < 9], y[y < 9], strict=True))
    if gathers:
        net.layers[0].bias.data += 1e-3  # the means that it came with are now stale
    learner = Learner(net, spare_classes=["boot"], **options)
    if gathers:
        with pytest.raises(ValueError, match="first learn 8 samples of each"):
            learner.learn(x[0], 9)
        for each in old[-200:]:
            learner.learn(*each)
    before = recalls(net, *test)
    for count, sample in enumerate(x[y == 9][:100], 1):
        learner.learn(sample, 9)
        if count in (1, 2, 6, 20, 100):
            assert (recalls(net, *test)[:9] > 0.6 * before[:9]).all()
    assert recalls(net, *test).mean() > before.mean() + 0.04
    for each in old[:600]:
        learner.learn(*each)
    assert recalls(net, *test)[9] > 0.6
    assert net.class_names[9] == "boot"


def test_the_kernels_measure_the_means_of_the_reference(fused):
    model, labels = model_of(network()), torch.tensor([0, 1, 1, 0, 1])
    images = torch.stack([sample for sample, _ in stream(5)])
    kernels = select(fused, "fp32", torch.device("cpu"))
    torch.testing.assert_close(
        *(measure_means(model, images, labels, k) for k in (kernels, REFERENCE))
    )


def test_a_trained_embedded_network_needs_old_samples_in_its_memory():
    learner = Learner(network("embedded"), replay=32, spare_classes=1)
    with pytest.raises(ValueError, match="replay=32 or more"):
        learner.learn(stream(1)[0][0], 3)
    for each in stream(24):
        learner.learn(*each)
    learner.learn(stream(1)[0][0], 3)
    assert learner.net.num_classes == 4


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
@pytest.mark.parametrize("stage", [True, False])
def test_a_glitch_costs_a_trained_network_nothing(fashion, optimizer, stage):
    net, (x, y), test = copy.deepcopy(fashion[0]), *fashion[1:]
    net.stage = net.stage if stage else type(net.stage)()  # as in an older file
    learner, before = Learner(net, optimizer=optimizer), recalls(net, *test).mean()
    for count, each in enumerate(zip(x[y < 9][:101], y[y < 9], strict=False)):
        learner.learn(*each)
        if count == 0:
            learner.learn(1e14 * torch.randn(1, 28, 28), 3)
    assert recalls(net, *test).mean() > before - 0.02


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 101_325), (1e-6, 0)])
def test_a_new_network_takes_its_units_from_its_first_samples_but_for_a_glitch(scale, offset):
    values, labels = draw("signals", 1200)
    values = values * scale + offset
    values[0, :, 5] = 1e12
    learner = Learner(net := Network((3, 48), 3, "16k5p,16k5", form="anchored", seed=0), replay=8)
    for each in zip(values[:1000], labels, strict=False):
        learner.learn(*each)
    assert (net.predict(values[1000:]).numpy() == labels[1000:]).mean() > 0.95


def test_a_label_is_never_taken_for_an_index(tmp_path):
    sample = stream(1)[0][0]
    with pytest.raises(ValueError, match="labels='names' or labels='indices'"):
        Learner(network(class_names=[1, 2, 3])).learn(sample, 1)
    named, indexed = (
        Learner(network(class_names=[1, 2, 3]), labels=meaning, spare_classes=2)
        for meaning in ("names", "indices")
    )
    (
        named.learn(sample, 1),
        named.learn(sample, 7),
        indexed.learn(sample, 0),
        indexed.learn(sample, 3),
    )
    assert named.net.class_names == (1, 2, 3, 7)
    assert named.predict(sample) == named.net.class_names[indexed.predict(sample)]
    indexed.net.class_names = "a", "b", "c", "d"
    indexed.learn(sample, 4)
    indexed.save(tmp_path / "state")
    assert Learner.load(tmp_path / "state").net.class_names == ("a", "b", "c", "d", 4)


def test_a_torn_file_is_refused_and_the_weights_alone_resume(tmp_path):
    learner, path = Learner(network(), replay=4), tmp_path / "state"
    learner.save(path)
    older = path.read_bytes()
    for each in stream(20):
        learner.learn(*each)
    learner.save(path)
    newer = path.read_bytes()
    for cut in len(newer) // 2, len(newer) - 5, len(newer) - 2:
        for rest in older, bytes(len(older)):
            path.write_bytes(newer[:cut] + rest[cut:])
            with pytest.raises(ValueError, match="checksum"):
                Learner.load(path)
    learner.save(path, weights_only=True)
    assert path.stat().st_size < len(newer) / 3
    state = state_of(Learner.load(path), tmp_path)
    assert state["training.fast.layers.0.weight"].equal(learner.net.layers[0].weight)
