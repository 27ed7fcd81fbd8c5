"""Trains on the shipped sample of Fashion-MNIST, saves the network, and opens it again."""

import dfkernels

run = dfkernels.train(recipe="fast", epochs=2)
print(f"accuracy {run.accuracy:.1%} on the {run.backend} back end")

run.model.save("quick-start.safetensors")
net = dfkernels.load("quick-start.safetensors")
print("each block alone:", dfkernels.evaluate(net, "fashion-mnist-sample").layer_accuracy)
