"""Trains Hinton's Forward-Forward perceptron, and then its layers by Distance-Forward learning.

python mlp.py [data] [epochs]
"""

import sys

import dfkernels

data = sys.argv[1] if len(sys.argv) > 1 else "mnist"
shared = {"layers": "256fc,256fc", "epochs": int(sys.argv[2]) if len(sys.argv) > 2 else 2}
# Each layer learns alone, to put the goodness of the true label above a threshold and that of one
# wrong label below it (Hinton, arXiv:2212.13345).
hinton = dfkernels.train(data, loss="threshold", window=1, negatives=1, **shared)
run = dfkernels.train(data, **shared)
print(f"Forward-Forward: accuracy {hinton.accuracy:.2%}")
print(f"Distance-Forward: accuracy {run.accuracy:.2%}")
