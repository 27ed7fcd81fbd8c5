"""Trains under Lightning, stops after an epoch and resumes from Lightning's checkpoint.

It needs `pip install lightning`. The images are noise, with a stripe of one of four widths.
"""

from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

import dfkernels


class DistanceForward(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False  # there is no loss to call backward on
        self.net = dfkernels.Network((1, 16, 16), 4, "16p,32,32p", form="anchored", seed=0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.local = dfkernels.Trainer(self.net, total_steps=64)
        return self.local.optimizer

    def training_step(self, batch: Any) -> None:
        # Lightning counts a step, and so writes checkpoints, when its own wrapper is called.
        self.optimizers().step(lambda: self.log("loss", self.local.step(*batch).loss.mean()))


def fit(epochs: int, checkpoint: str | None = None) -> tuple[DistanceForward, str]:
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, logger=False)
    trainer.fit(model := DistanceForward(), DataLoader(data, 64), ckpt_path=checkpoint)
    return model, trainer.checkpoint_callback.best_model_path


torch.manual_seed(0)
labels = torch.randint(4, (2548,))
images = torch.rand(2548, 1, 16, 16) + (torch.arange(16) < 2 + 4 * labels[:, None])[:, None, None]
data = TensorDataset(images[500:], labels[500:])

_, checkpoint = fit(epochs=1)
model, _ = fit(epochs=2, checkpoint=checkpoint)
print(f"accuracy {(model.net.predict(images[:500]) == labels[:500]).float().mean():.1%}")
