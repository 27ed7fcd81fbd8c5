"""What each rank runs in test_pipeline.py. It is also run alone, for comparison."""

import os
import sys

import torch
import torch.distributed as dist

import dfkernels
from dfkernels.trainer import ramp
from dfkernels.trainer.pipeline import PipelineTrainer

RANK = int(os.environ.get("RANK", 0))
# No pool before the last layer: see ranks_script.py.
SETTINGS = {"layers": "4,5,6,5,4p", "batch_size": 14, "group_size": 2, "lr": 1e-3, "epochs": 2}
SETTINGS |= {"precision": "fp32"}  # integers round by the micro-batch
CASES = {
    "df-o": {"val": 0.2, "flip": True, "gradient_noise": 0.1},
    "df-r": {"rule": "df-r", "norm": "all"},
    "wide window": {"window": 3, "ramp": 1.0},
    "greedy": {"window": 1, "group_size": None},
    "anchored": {"form": "anchored", "block_size": (2, 2, 1), "optimizer": "muon"},
    "signs": {"form": "anchored", "rule": "df-r", "feedback": "sign"},
    "cascade": {"cascade": (1, 2), "ramp": 0},
    "cascade, wide window": {"cascade": (3, 1), "window": 3},
    "cascade, df-r": {"cascade": (2, 1), "rule": "df-r", "ramp": 0},
    "frozen": {"init": dfkernels.Network((1, 6, 6), 4, "4,5,6,5,4p", seed=0), "freeze": 3},
}
GENERATOR = torch.Generator().manual_seed(0)
DATA = torch.rand(33, 1, 6, 6, generator=GENERATOR), torch.arange(33) % 4  # a short last batch


class Steps(dfkernels.callbacks.Callback):
    def __init__(self):
        self.seen = {}

    def on_step(self, step, result):
        goodness = result.goodness.nan_to_num(neginf=-1)  # a dropped row's
        self.seen |= {f"loss {step}": result.loss, f"goodness {step}": goodness}

    def on_epoch(self, net, history):
        self.seen[f"last layer {len(history)}"] = net.layers[-1].weight.detach().clone()


def train(name, **more):
    return dfkernels.train(DATA, parallel="layers", progress=False, **SETTINGS | CASES[name] | more)


def compare(patch):
    patch(ramp, "EASY_IMAGES", 10), patch(ramp, "EASY_SHARE", 0.3)
    results = {}
    for name in CASES:
        run = train(name, callbacks=[steps := Steps()])
        record = {k: torch.tensor(v) for k, v in run.history[-1].items() if "second" not in k}
        results[name] = run.model.state_dict() | steps.seen | record
    return results


def watch():
    """The exchanges that this rank posts, in order, and the layers that it holds meanwhile."""
    posted, held = [], set()
    isend, irecv, feed = dist.isend, dist.irecv, PipelineTrainer.feed
    dist.isend = lambda x, to: (posted.append((RANK, to, x.shape)), isend(x, to))[1]
    dist.irecv = lambda x, by: (posted.append((by, RANK, x.shape)), irecv(x, by))[1]

    def feeding(stage, *batch):
        held.update(index for index, layer in enumerate(stage.net.layers) if layer.weight.numel())
        return feed(stage, *batch)

    PipelineTrainer.feed = feeding
    train("df-o")
    dist.isend, dist.irecv, PipelineTrainer.feed = isend, irecv, feed
    return posted, held


def fault():
    net = dfkernels.Network((1, 6, 6), 4, "4,5,6,5,4p", seed=0)
    net.layers[4].weight.data.fill_(1e30)
    try:
        train("frozen", init=net, freeze=0)
    except FloatingPointError as error:
        return str(error)


def die():
    feed, steps = PipelineTrainer.feed, iter(range(99))
    PipelineTrainer.feed = lambda *batch: (
        os._exit(9) if RANK == 1 and next(steps) == 10 else feed(*batch)
    )
    train("anchored", epochs=2, batch_size=4, out="run", checkpoint_seconds=0)


if __name__ == "__main__":
    if sys.argv[1] == "resume":
        resumed = dfkernels.resume("run", DATA, progress=False).model.state_dict()
        torch.save(resumed, "resumed.pt") if RANK == 0 else None
    torch.save((compare(setattr), watch(), fault()), f"rank{RANK}.pt")
    if sys.argv[1] == "die":
        die()
