"""A step's graph gives one result in every order that its waits allow, and waits for little."""

from dataclasses import replace

import pytest
import torch

import dfkernels
from dfkernels.backends.triton.runtime import streams

from ..cases import Case, engine_for, same_bits

DEEP = Case((1, 4, 4), 3, "3,4p,3,4,3", batch=3, group_size=2, margin=9.0, steps=3)


def trained(case, graph):
    net, images, labels, _ = case.draw()
    trainer = dfkernels.Trainer(net, cuda_graph=graph, **case.options)
    results = {step: trainer.step(images, labels).goodness for step in range(case.steps)}
    return results | net.state_dict() | trainer.state_dict()


@pytest.mark.parametrize(
    "case",
    [
        replace(DEEP, more=(("optimizer", "muon"), ("cascade", (2, 1)))),
        replace(DEEP, form="anchored", rule="df-r", window=3, layers="3,4p,3,4"),
        replace(DEEP, form="anchored", block_size=2, more=(("class_weights", (1, 2, 3)),)),
    ],
    ids=["df-o", "df-r", "blocks"],
)
def test_any_order_that_the_waits_allow_gives_the_same_bits(quick_gpu, case):
    assert same_bits(trained(case, graph=True), trained(case, graph=False))
    (graph,) = quick_gpu.graphs
    assert graph.replays == 2
    assert len({tuple(graph.order(0)), tuple(graph.order(1)), tuple(range(len(graph.nodes)))}) == 3


def test_without_the_waits_for_readers_the_bits_differ(quick_gpu, monkeypatch):
    overlap, touches = streams._overlap, streams._touches  # noqa: SLF001

    class Reads(list):
        pass

    monkeypatch.setattr(streams, "_touches", lambda it: (Reads(touches(it)[0]), touches(it)[1]))
    monkeypatch.setattr(streams, "_overlap", lambda a, b: type(b) is list and overlap(a, b))
    case = replace(DEEP, steps=2, layers="3,4p,3")
    assert not same_bits(trained(case, graph=True), trained(case, graph=False))


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_dgrads_and_updates_run_beside_the_next_forward_passes(quick_gpu, form):
    quick_gpu.computes = False
    net, images, labels, _ = Case((3, 16, 16), 10, ",".join(["64"] * 8), 64, form=form).draw()
    engine = engine_for(net, "triton", precision="bf16", group_size=64, optimizer="muon")
    engine.step(images, labels, 9 if form == "embedded" else 0)
    launches = max(engine.launches.values(), key=len)
    follows = streams.waits_of(launches)[1]
    muons = [n for n, each in enumerate(launches) if isinstance(each, streams.Task)]
    at = {
        (each.name, each.op.geometry.index): n for n, each in enumerate(launches) if n not in muons
    }
    for layer in range(2, 8):
        beside = at["dgrad", layer - 1], at["wgrad", layer - 2], muons[layer - 2]
        assert not follows[at["forward", layer]].intersection(beside)
        assert at["forward", layer - 1] in follows[at["forward", layer]]


def test_a_fault_in_a_graph_leaves_the_network_as_it_was(quick_gpu):
    net, images, labels, _ = replace(DEEP, layers="3,4p,3,4").draw()
    trainer = dfkernels.Trainer(net, optimizer="muon", weight_decay=1.0)
    trainer.step(images, labels)
    net.layers[3].weight.data.fill_(1e30)
    before = {name: each.clone() for name, each in net.state_dict().items()}
    trainer.step(images, labels)
    with pytest.raises(FloatingPointError, match="layer 3"):
        trainer.synchronize()
    assert quick_gpu.graphs[0].replays == 1
    assert same_bits(net.state_dict(), before)
    assert torch.equal(trainer.state_dict()["step"].cpu(), torch.tensor([1]))
