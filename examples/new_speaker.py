"""Trains on five speakers of digits, and learns the sixth one recording at a time.

    python examples/new_speaker.py free-spoken-digit-dataset/recordings [speaker]

It plots the accuracy against the recordings heard, and exports the learner for a device, which
would then take the same steps in C. ``spoken_digits.py`` says where the data is.
"""

import sys

import matplotlib.pyplot as plt
import torch
from spoken_digits import read

import dfkernels

signals, digits, speakers, takes = read(sys.argv[1])
new = torch.from_numpy(speakers == (sys.argv[2] if len(sys.argv) > 2 else speakers[0]))
test = torch.from_numpy(takes <= 4)
known = signals[~new & ~test], digits[~new & ~test]
run = dfkernels.train(known, form="anchored", layers="32k5p,32k5p,32k5p", signal=True, epochs=10)

learner = dfkernels.Learner(run.model, accumulate=4)
learner.export("speaker-learner")


def measure() -> list[float]:
    right = (run.model.predict(signals) == digits).float()
    return [100 * right[part & test].mean().item() for part in (new, ~new)]


curve = {0: measure()}
stream = (new & ~test).nonzero()[:, 0]
order = torch.randperm(len(stream), generator=torch.Generator().manual_seed(0))
for heard, index in enumerate(stream[order], 1):
    learner.learn(signals[index], digits[index])
    if heard % 25 == 0 or heard == len(stream):
        curve[heard] = measure()

plt.figure(figsize=(6, 3.4), layout="constrained")
plt.plot(list(curve), list(curve.values()), label=["the new speaker", "the other five"])
plt.xlabel("recordings of the new speaker"), plt.ylabel("test accuracy, %"), plt.legend()
plt.savefig("new-speaker.png")
for heard in 0, max(curve):
    print("after {}: the new speaker {:.1f}%, the others {:.1f}%".format(heard, *curve[heard]))
