"""Labels may be strings or any integers, and the model keeps their names."""

import numpy as np
import pytest
import torch
from PIL import Image

import dfkernels
from dfkernels.data.augment import ANGLES, augment, rotated

from ..cases import same_bits

IMAGES = np.random.default_rng(0).integers(256, size=(12, 6, 6), dtype=np.uint8)
INDICES = np.arange(12) % 3


def train(data, **options):
    return dfkernels.train(data, layers="4", epochs=1, progress=False, **options)


@pytest.mark.parametrize("as_dataset", [False, True])
@pytest.mark.parametrize(
    "names", [("ant", "bee", "猫"), (-5, 7, 10**12), (1, 2, 3)], ids=["words", "any", "from one"]
)
def test_names_are_kept(names, as_dataset, tmp_path):
    labels = [names[index] for index in INDICES]
    data = IMAGES, labels
    if as_dataset:
        data = torch.utils.data.Subset(list(zip(IMAGES, labels, strict=True)), range(12))
    run = train(data, val=(IMAGES[1:3], labels[1:3]))  # it lacks a class
    plain = train((IMAGES, INDICES), val=(IMAGES[1:3], INDICES[1:3]))
    assert same_bits(run.model.state_dict(), plain.model.state_dict())
    assert run.history[0]["separation"] == plain.history[0]["separation"]
    run.model.save(tmp_path / "net")
    assert dfkernels.load(tmp_path / "net").class_names == names


def test_indices_with_a_gap_stay_indices():
    assert train((IMAGES, INDICES**2)).model.class_names == (0, 1, 2, 3, 4)
    assert train((IMAGES, INDICES + 1), num_classes=6).model.class_names == tuple(range(6))


def test_a_missing_label_is_refused():
    with pytest.raises(TypeError, match="integers or strings, found NoneType, str"):
        train((IMAGES, ["a", "b", None] * 4))


def test_a_share_is_held_out_and_chooses_the_decoding_layers():
    seen = []

    class Count(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            seen.append(len(result.goodness))

    options = {"layers": "8p,8p,8", "epochs": 1, "progress": False}
    run = dfkernels.train(val=0.25, decode_layers="validation", callbacks=[Count()], **options)
    assert sum(seen) == 4500
    assert run.accuracy >= max(run.history[0]["accuracy"], *run.history[0]["layer_accuracy"])
    with pytest.raises(ValueError, match="not a test split"):
        dfkernels.train(decode_layers="validation", **options)


def test_evaluate_matches_names_and_refuses_another_scale():
    net = train((IMAGES, np.array(["a", "b", "c"])[INDICES])).model
    chosen = [net.class_names[index] for index in net.predict(IMAGES)]
    assert dfkernels.evaluate(net, (IMAGES, chosen)).accuracy == 1
    with pytest.raises(ValueError, match="another scale"):
        dfkernels.evaluate(net, (IMAGES.astype(float), chosen))
    with pytest.raises(ValueError, match="found 'z', expected one of 'a', 'b', 'c'"):
        dfkernels.evaluate(net, (IMAGES, ["z"] * 12))


def test_a_rotation_is_pillow_s_and_is_padded_with_the_ground():
    ramp = torch.arange(12)[:, None] * 9 + torch.arange(20) * 6
    images, picture = ramp.byte()[None, None], Image.fromarray(ramp.byte().numpy())
    found = rotated(images, torch.tensor([ANGLES // 2]), 30, torch.tensor([[[255]]]).byte())[0, 0]
    expected = torch.tensor(np.array(picture.rotate(15, Image.Resampling.BILINEAR)))
    assert (found.int() - expected)[3:-3, 3:-3].abs().max() <= 1
    assert found[0, 0] == 255
    many = augment(images.expand(50, -1, -1, -1), 0, False, 0, rotate=15)
    assert len(many.unique(dim=0)) > 40
    with pytest.raises(ValueError, match=r"rotate=15.0 is for images"):
        dfkernels.train((IMAGES, INDICES), signal=True, rotate=15)


def test_augmentation_gives_every_crop_and_flip_and_nothing_else():
    image = torch.arange(1, 41, dtype=torch.uint8).view(1, 2, 4, 5)
    padded = torch.nn.functional.pad(image[0], (1, 1, 1, 1))
    crops = [padded[:, y : y + 4, x : x + 5] for y in range(3) for x in range(3)]

    def distinct(images):
        return {tuple(each.flatten().tolist()) for each in images}

    many = image.expand(400, -1, -1, -1)
    assert distinct(augment(many, 1, False, 0)) == distinct(crops)
    assert distinct(augment(many, 1, True, 0)) == distinct(crops + [c.flip(2) for c in crops])
    mirrored = torch.nn.functional.pad(image[0], (3, 3, 3, 3), "reflect")
    reflected = [mirrored[:, y : y + 4, x : x + 5] for y in range(7) for x in range(7)]
    assert distinct(augment(many, 3, False, 0, None)) == distinct(reflected)
    assert not torch.equal(augment(many, 1, True, 0), augment(many, 1, True, 1))
