"""Fine-tunes a pretrained ResNet block by block: python fine_tune.py photos [model] [side]

`photos` has a folder of images for each class. The model is a name on the Hugging Face hub, or a
folder with its config.json and model.safetensors. It needs `pip install timm`.
"""

import sys
from pathlib import Path

import timm
from torch import nn
from torchvision import datasets, transforms

import dfkernels

photos, name = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "timm/resnet18.a1_in1k"
side = int(sys.argv[3]) if len(sys.argv) > 3 else 128
source = f"local-dir:{name}" if Path(name).is_dir() else f"hf-hub:{name}"
model = timm.create_model(source, pretrained=True)
normalise = transforms.Normalize(model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
stem = normalise, model.conv1, model.bn1, model.act1, model.maxpool
blocks = [nn.Sequential(*stem, model.layer1), model.layer2, model.layer3, model.layer4]

classes = len(datasets.ImageFolder(photos).classes)
net = dfkernels.LocalNetwork(
    blocks, (3, side, side), classes, form="anchored", cells=1, decode_layers=[3]
)
# The anchors start at zero and must learn fast, while the pretrained weights should move little.
run = dfkernels.train(
    photos, model=net, val=0.2, epochs=2, batch_size=32, lr=1e-4, anchor_lr_scale=300, freeze=1
)
print(f"accuracy {run.accuracy:.1%} on {classes} classes")
