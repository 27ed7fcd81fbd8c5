"""Data by name, from small files in the published formats and a server on this machine."""

import functools
import gzip
import hashlib
import http.server
import io
import os
import pickle
import shutil
import struct
import sys
import tarfile
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("scipy")
import scipy.io
import torch
from PIL import Image

from dfkernels.data import open_data
from dfkernels.data.published import catalogue, download
from dfkernels.data.splits.base import BatchOrder

from .test_memory_and_idx import idx

IMAGES = np.random.default_rng(0).integers(256, size=(2, 3, 32, 32), dtype=np.uint8)


def tar(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(data, str):
                member.type, member.linkname, data = tarfile.SYMTYPE, data, b""
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


def python2_batch(key):
    """A CIFAR batch as Python 2 pickled it, where bytes are strings."""

    def text(data):
        return b"T" + struct.pack("<I", len(data)) + data

    kind = b"cnumpy\ndtype\n" + text(b"u1") + b"K\0K\1\x87R"
    kind += b"(K\3" + text(b"|") + b"NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\0tb"
    array = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85" + text(b"b")
    array += b"\x87R(K\1K\2M\0\x0c\x86" + kind + b"\x89" + text(IMAGES.tobytes()) + b"tb"
    return b"\x80\2}(" + text(b"data") + array + text(key) + b"](K\1K\0eu."


def cifar10(batch=None):
    names = [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]
    files = dict.fromkeys(names, batch or python2_batch(b"labels"))
    files["batches.meta"] = pickle.dumps({"label_names": ["zero", "one"]})
    return {
        "cifar-10-python.tar.gz": tar({f"cifar-10-batches-py/{k}": v for k, v in files.items()})
    }


def cifar100():
    batch = {"data": IMAGES.reshape(2, -1), "fine_labels": [1, 0], "coarse_labels": [0, 0]}
    files = dict.fromkeys(["train", "test"], pickle.dumps(batch, protocol=2))
    files["meta"] = pickle.dumps({"fine_label_names": ["zero", "one"]})
    return {"cifar-100-python.tar.gz": tar({f"cifar-100-python/{k}": v for k, v in files.items()})}


def svhn():
    content = io.BytesIO()
    scipy.io.savemat(content, {"X": IMAGES.transpose(2, 3, 1, 0), "y": np.uint8([[1], [10]])})
    return dict.fromkeys(["train_32x32.mat", "test_32x32.mat"], content.getvalue())


def imagenette(**more):
    files = {}
    for image, wordnet in zip(IMAGES, ["n01440764", "n03888257"], strict=True):
        content = io.BytesIO()
        Image.fromarray(image.transpose(1, 2, 0)).save(content, "PNG")
        for split in ("train", "val"):
            files[f"imagenette2-160/{split}/{wordnet}/a.JPEG"] = content.getvalue()
    return {"imagenette2-160.tgz": tar(files | more)}


def mnist():
    parts = {"images-idx3": IMAGES[:, 0], "labels-idx1": np.uint8([1, 0])}
    return {
        f"{split}-{part}-ubyte.gz": gzip.compress(idx(array))
        for split in ("train", "t10k")
        for part, array in parts.items()
    }


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Publishes files as a data set, and returns the server's folder."""
    folder = tmp_path / "server"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(catalogue, "SYSTEM_FOLDER", tmp_path / "system")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "RETRIES", 0)
    monkeypatch.chdir(tmp_path)

    def publish(name, files):
        assert files.keys() == catalogue.SOURCES[name].files.keys()
        for file, content in files.items():
            (folder / file).write_bytes(content)
        sums = {file: hashlib.md5(content).hexdigest() for file, content in files.items()}
        url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setitem(
            catalogue.SOURCES, name, replace(catalogue.SOURCES[name], url=url, files=sums)
        )
        return folder

    yield publish
    server.shutdown(), server.server_close()


@pytest.mark.parametrize(
    ("name", "files", "labels"),
    [
        ("MNIST", mnist, [1, 0]),
        ("fashion_mnist", mnist, ["Trouser", "T-shirt/top"]),
        ("svhn", svhn, [1, 0]),
        ("CIFAR-10", cifar10, ["one", "zero"]),
        ("cifar100", cifar100, ["one", "zero"]),
        ("imagenette", imagenette, ["tench", "parachute"]),
    ],
)
def test_a_download_is_read_and_kept(serve, tmp_path, name, files, labels):
    server = serve(catalogue.canonical(name), files())
    for _ in range(2):
        for split in open_data(name, root=tmp_path / "root", size=(32, 32)):
            images, found = next(split.batches(BatchOrder(2)))
            images = images if images.is_floating_point() else images / 255
            assert torch.equal(images, torch.tensor(IMAGES[:, : images.shape[1]]) / 255)
            assert [split.names[index] for index in found] == labels
        for file in server.iterdir():  # the second time needs no server
            file.unlink()


@pytest.mark.filterwarnings("ignore")
def test_the_hand_written_pickle_is_a_real_one():
    batch = pickle.loads(python2_batch(b"labels"), encoding="bytes")
    assert np.array_equal(batch[b"data"], IMAGES.reshape(2, 3072))


def test_cifar_as_torchvision_unpacks_it(tmp_path):
    with tarfile.open(fileobj=io.BytesIO(*cifar10().values())) as archive:
        for member in archive:
            (tmp_path / member.name).parent.mkdir(exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    assert [len(split.labels) for split in open_data("cifar10", root=tmp_path)] == [10, 2]


@pytest.mark.parametrize(("content", "cause"), [(b"other", "MD5"), (None, "404")])
def test_a_failed_download_leaves_nothing_and_says_what_to_put_where(
    serve, tmp_path, content, cause
):
    file = serve("cifar10", cifar10()) / "cifar-10-python.tar.gz"
    file.write_bytes(content) if content else file.unlink()
    with pytest.raises(
        FileNotFoundError, match=f"{cause}.*Put these in .*root.cifar10: .*{file.name}"
    ):
        open_data("cifar10", root=tmp_path / "root")
    assert not list((tmp_path / "root" / "cifar10").iterdir())


def test_a_busy_server_is_tried_again_and_a_broken_one_gives_way_to_a_mirror(
    serve, tmp_path, monkeypatch
):
    serve("cifar10", cifar10())
    monkeypatch.setattr(download, "RETRIES", 1)
    source, handler, asked = catalogue.SOURCES["cifar10"], http.server.SimpleHTTPRequestHandler, []
    get = handler.do_GET

    def busy_at_first(self):
        asked.append(self.path.split("/")[1])
        self.send_error(503) if asked.count("cifar-10-python.tar.gz") == 1 else get(self)

    monkeypatch.setattr(handler, "do_GET", busy_at_first)
    monkeypatch.setitem(
        catalogue.SOURCES, "cifar10", replace(source, url=(source.url + "gone/", source.url))
    )
    assert open_data("cifar10", root=tmp_path / "root")[0].size() == 10
    assert asked == ["gone", "gone", *["cifar-10-python.tar.gz"] * 2]


def test_a_missing_library_is_noticed_before_the_download(serve, tmp_path, monkeypatch):
    serve("svhn", svhn())
    monkeypatch.setitem(sys.modules, "scipy.io", None)
    with pytest.raises(ImportError, match="'svhn' extra"):
        open_data("svhn", root=tmp_path / "root")
    assert not (tmp_path / "root").exists()


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_cifar_saved_again_by_numpy_and_given_by_its_path(tmp_path, protocol, layout):
    batch = {"data": layout(IMAGES.reshape(2, -1)), "labels": np.array([1, 0])}
    ((name, content),) = cifar10(pickle.dumps(batch, protocol)).items()
    (tmp_path / name).write_bytes(content)
    test = open_data(tmp_path / name)[1]
    assert (test.images.tolist(), test.names) == (IMAGES.tolist(), ["zero", "one"])


def test_imagenette_at_320_pixels_has_the_same_names_by_name_and_by_path(tmp_path):
    with tarfile.open(fileobj=io.BytesIO(*imagenette().values())) as small:
        files = {m.name.replace("160", "320"): small.extractfile(m).read() for m in small}
    (tmp_path / "imagenette2-320.tgz").write_bytes(tar(files))
    for data in ("imagenette", tmp_path / "imagenette2-320"):
        assert open_data(data, root=tmp_path)[0].names == ["tench", "parachute"]


def test_a_copy_is_known_by_its_contents(tmp_path):
    shutil.copytree(Path(catalogue.__file__).parents[1] / "sample", tmp_path / "mnist")
    assert open_data(tmp_path / "mnist")[0].names == open_data(catalogue.SAMPLE)[0].names
    assert open_data(catalogue.SAMPLE)[0].names[1] == "Trouser"
    with pytest.raises(ValueError, match="does not hold mnist, but fashion-mnist"):
        open_data("mnist", root=tmp_path)


def test_a_pickle_runs_no_code(serve, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    serve("cifar10", cifar10(pickle.dumps(Trap())))
    with pytest.raises(ValueError, match=r"asks to run \w+\.mkdir"):
        open_data("cifar10", root=tmp_path / "root")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("kind", ["climbs", "absolute", "link"])
def test_an_archive_writes_nothing_outside_its_folder(serve, tmp_path, kind):
    members = {
        "climbs": {"../../../escaped": b"x"},
        "absolute": {str(tmp_path / "escaped"): b"x"},
        "link": {"out": str(tmp_path), "out/escaped": b"x"},
    }
    serve("imagenette", imagenette(**members[kind]))
    with pytest.raises(ValueError, match="unsafe to unpack"):
        open_data("imagenette", root=tmp_path / "root")
    assert not list(tmp_path.rglob("escaped"))
    assert [path.name for path in (tmp_path / "root/imagenette").iterdir()] == [
        "imagenette2-160.tgz"
    ]
