"""Drives a Trainer step by step, on made-up images: noise, with a stripe of one of four widths."""

import torch

import dfkernels


def batch(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    labels = torch.randint(4, (count,))
    stripes = torch.arange(16) < 2 + 4 * labels[:, None]
    return torch.rand(count, 1, 16, 16) + stripes[:, None, None], labels


torch.manual_seed(0)
net = dfkernels.Network(input_shape=(1, 16, 16), num_classes=4, layers="16p,32,32p")
trainer = dfkernels.Trainer(net, rule="df-r", total_steps=100)
for step in range(1, 101):
    result = trainer.step(*batch(64))
    if step % 25 == 0:
        print(f"step {step}: each layer's loss", result.loss.cpu().numpy().round(3))

images, labels = batch(500)
print(f"accuracy {(net.predict(images) == labels).float().mean():.1%} on {trainer.backend}")
