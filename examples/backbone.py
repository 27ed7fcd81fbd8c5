"""Trains DF layers on a frozen pretrained backbone: python backbone.py photos [model]

`photos` has a folder of images for each class. The model is a name on the Hugging Face hub, or a
folder with its config.json and model.safetensors. It needs `pip install timm`.
"""

import sys
from pathlib import Path

import timm
import torch
from torchvision import datasets, transforms

import dfkernels

SIDE = 128  # the backbone's third stage then gives maps of 8 by 8

photos, name = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "timm/resnet18.a1_in1k"
source = f"local-dir:{name}" if Path(name).is_dir() else f"hf-hub:{name}"
backbone = timm.create_model(source, pretrained=True, features_only=True, out_indices=[3]).eval()
prepare = transforms.Compose(
    [
        transforms.Resize(SIDE),
        transforms.CenterCrop(SIDE),
        transforms.ToTensor(),
        transforms.Normalize(backbone.pretrained_cfg["mean"], backbone.pretrained_cfg["std"]),
    ]
)
images = datasets.ImageFolder(photos, prepare)
with torch.no_grad():
    maps = torch.cat([backbone(batch)[0] for batch, _ in torch.utils.data.DataLoader(images, 32)])

labels = [images.classes[target] for target in images.targets]
run = dfkernels.train((maps, labels), val=0.2, recipe="fast", layers="256,256", cells=1, epochs=4)
print(f"accuracy {run.accuracy:.1%} on {len(images.classes)} classes")
