"""What each rank runs in test_ranks.py. It is also run alone, for comparison."""

import os
import sys
from collections import UserDict
from functools import partial

import torch
from torch.utils.data import DataLoader, DistributedSampler

import dfkernels
from dfkernels.backends.cpu.call import NativeCall
from dfkernels.engines.ranks import Ranks

RANK = int(os.environ.get("RANK", 0))
SETTINGS = {"layers": "4p,5,6", "batch_size": 10, "group_size": 4, "lr": 1e-3, "progress": False}
SETTINGS |= {"precision": "fp32"}  # integers round by the micro-batch
CASES = {
    "df-o": {"backend": "cpu", "val": 0.2, "flip": True, "gradient_noise": 0.1},
    "df-r": {"backend": "cpu", "rule": "df-r", "norm": "all"},
    "one group": {"backend": "cpu", "group_size": None},
    "muon": {"backend": "cpu", "optimizer": "muon", "rule": "df-r", "feedback": "sign"},
    "reference": {"backend": "reference"},
    # No pool: after one, a channel may be active everywhere. The next norm then cancels its bias,
    # whose gradient is rounding alone, and Adam makes a step of that.
    "bp": {"rule": "bp", "layers": "4,5,6"},
    "anchored": {"backend": "cpu", "form": "anchored", "layers": "4,5,6p", "block_size": (2, 1)},
}


def compare(folder):
    """23 images: batches of 10, 10 and 3, so the last leaves a rank with nothing."""
    results = {}
    for name, options in CASES.items():
        run = dfkernels.train(folder, epochs=2, **SETTINGS | options)
        results[name] = run.model.state_dict() | {
            key: torch.tensor(value)
            for key, value in run.history[-1].items()
            if key in ("layer_loss", "separation")
        }
    return results | own_modules(folder) | {"odd batches": odd_batches()}


def own_modules(folder):
    """Without batch norm, the ranks' shares add up to one process's step."""
    x, nn, results = torch.arange(63.0).view(21, 3).sin(), torch.nn, {}
    sampler = DistributedSampler(x[:20], shuffle=False) if "RANK" in os.environ else None
    own = {"loss": lambda y, _: y.square().mean(), "optimizer": partial(torch.optim.SGD, lr=0.1)}
    cases = {
        "shared batches": (DataLoader(x, 10), own),  # the last leaves a rank with nothing
        "own batches": (DataLoader(x[:20], 5 if sampler else 10, sampler=sampler), own),
        "built-in heads": (folder, {"batch_size": 10, "optimizer": own["optimizer"]}),
    }
    for name, (data, options) in cases.items():
        torch.manual_seed(RANK)  # the first rank's weights count
        if data is folder:
            blocks = [nn.Conv2d(2, 4, 3), nn.Conv2d(4, 4, 3)]
            net = dfkernels.LocalNetwork(blocks, (1, 6, 6), 4)
        else:
            blocks = [nn.Linear(3, 4), nn.Linear(4, 4), nn.Linear(4, 4)]
            net = dfkernels.LocalNetwork(blocks, heads=[nn.Linear(4, 2)] * 3)
        run = dfkernels.train(data, model=net, val=data, epochs=2, progress=False, **options)
        last = run.history[-1]
        scores = torch.tensor([*last["layer_loss"], last.get("val_loss", 0)])
        results[name] = net.state_dict() | {"scores": scores}
    return results


def odd_batches():
    """Has a sparse gradient, a mapping, and a rank whose targets are all ignored."""
    torch.manual_seed(0)
    block, ids = torch.nn.Embedding(4, 4, sparse=True), torch.arange(4)
    block.register_forward_pre_hook(lambda _, given: given[0]["ids"])
    net, descriptors = dfkernels.LocalNetwork([block], heads=[torch.nn.Identity()]), set()
    data = [(UserDict(ids=ids), ids), (UserDict(ids=ids % 2), torch.tensor([-100, -100, 0, 1]))]
    given = {"loss": torch.nn.functional.cross_entropy, "optimizer": torch.optim.SparseAdam}
    for _ in range(3):
        run = dfkernels.train(data, model=net, epochs=1, progress=False, **given)
        descriptors.add(len(os.listdir("/dev/fd")))
    assert len(descriptors) == 1
    return net.state_dict() | {"loss": torch.tensor(run.history[0]["loss"])}


def order_of_events():
    events, launch, send = [], NativeCall.__call__, Ranks.start_sums
    NativeCall.__call__ = lambda call: (events.append(call.name), launch(call))
    Ranks.start_sums = lambda *arguments: (events.append("send"), send(*arguments))[1]
    net = dfkernels.Network((1, 4, 4), 2, "3,3,3")  # each rank draws other weights
    trainer = dfkernels.Trainer(net, backend="cpu", group_size=1, distributed=True)
    trainer.step(torch.ones(2, 1, 4, 4).cumsum(2), [0, 1])
    NativeCall.__call__, Ranks.start_sums = launch, send
    return events, {name: tensor.clone() for name, tensor in net.state_dict().items()}


def fault_on_one_rank():
    net = dfkernels.Network((1, 4, 4), 3, "3,3", seed=0)
    net.embedding.data[2] = torch.nan
    trainer = dfkernels.Trainer(net, backend="cpu", group_size=1, distributed=True)
    before = net.layers[1].weight.clone()
    try:
        trainer.step(torch.ones(2, 1, 4, 4).cumsum(2), [0, 2], [[1], [1]])
    except FloatingPointError as error:
        return str(error), torch.equal(net.layers[1].weight, before)


def die(folder):
    step = dfkernels.Trainer.step

    def dying(trainer, *batch):
        if RANK == 1 and int(trainer.state_dict()["step"]) == 3:
            os.kill(os.getpid(), 9)
        return step(trainer, *batch)

    dfkernels.Trainer.step = dying
    dfkernels.train(folder, epochs=2, out="run", checkpoint_seconds=0, **SETTINGS | CASES["df-o"])


if __name__ == "__main__":
    if sys.argv[1] == "die":
        die("images")
    else:
        resumed = dfkernels.resume("run", progress=False).model.state_dict()
        found = resumed, compare("images"), order_of_events(), fault_on_one_rank()
        torch.save(found, f"rank{RANK}.pt")
