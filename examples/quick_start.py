"""Trains on the shipped sample of Fashion-MNIST, saves the network, and opens it again."""

import dfkernels

run = dfkernels.train(epochs=1)
print(f"accuracy {run.accuracy:.1%} on the {run.backend} back end")

run.model.save("quick-start.safetensors")
net = dfkernels.load("quick-start.safetensors")
print("each layer alone:", dfkernels.evaluate(net, "fashion-mnist-sample").layer_accuracy)
