"""ONNX files, run by ONNX Runtime."""

import json

import pytest

pytest.importorskip("onnxruntime")
import onnxruntime
import torch

import dfkernels
from dfkernels.cli import main

from ..cases import Case, assert_close


@pytest.mark.parametrize(("form", "mirror"), [("embedded", False), ("anchored", True)])
def test_onnx_runtime_gives_our_scores_for_any_batch(form, mirror, tmp_path, recwarn):
    net, images, *_ = Case(layers="5p,6", batch=100, form=form, cells=2 if mirror else None).draw()
    net.class_names, net.mirror = ["naïve", 7, "c", "d"], mirror
    dfkernels.Trainer(net).calibrate(images, torch.arange(100) % 4)
    net.save(tmp_path / "net")
    command = ["export", str(tmp_path / "net"), str(tmp_path / "net.onnx")]
    assert [main(command), main(command)] == [0, 2]  # it overwrites nothing
    assert not recwarn

    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    assert [each.shape for each in session.get_inputs()] == [["batch", *net.input_shape]]
    names = session.get_modelmeta().custom_metadata_map["class_names"]
    assert json.loads(names) == list(net.class_names)
    for batch in (images[:1], images):
        scores = torch.from_numpy(session.run(None, {"images": batch.numpy()})[0])
        ours = net.goodness(batch)[..., list(net.decode_layers)].sum(dim=2)
        assert_close({"scores": scores}, {"scores": ours})
        assert torch.allclose(scores, ours, rtol=1e-4, atol=1e-4)
    assert b"site-packages" not in (tmp_path / "net.onnx").read_bytes()


def test_only_onnx_is_written_and_its_opset_is_pinned(tmp_path):
    net = dfkernels.Network((1, 4, 4), 2, "4")
    with pytest.raises(ValueError, match="only ONNX"):
        net.export(tmp_path / "net.tflite")
    net.export(tmp_path / "net.onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["net.onnx"]
    model = pytest.importorskip("onnx").load(tmp_path / "net.onnx")
    assert [(each.domain, each.version) for each in model.opset_import] == [("", 18)]
