"""CSV and .npz files."""

import gzip
import io
import re
import tracemalloc
import zipfile

import numpy as np
import pytest

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.formats.pixel_csv import read_csv
from dfkernels.data.table_options import Reading

HEADER = "label,pixel0,pixel1,pixel2,pixel3\n"
BODY = "7,0,10,200,255\n3,1,5,3,0\n"
CLEAN = HEADER + BODY
PIXELS = [[[0, 10], [200, 255]], [[1, 5], [3, 0]]]

FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "mark": "\ufeff" + BODY,
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons": "sep=;\r\n" + CLEAN.replace(",", ";").replace("\n", "\r\n"),
    "decimal commas": "7,0;0,0;10,0;200,00;2,55E+02\n3,0;1,0;5,0;3,0;0,0\n",
    "title": "Ziffern für 2026,,,,\n,,,,\n".encode("cp1252") + CLEAN.encode(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,,\n\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "quotes and spaces": '"7", "0", 10 ,200,255,\n="3",1,5,3,0,\n',
    "label last": "a,b,c,d,Label\n0,10,200,255,7\n1,5,3,0,3\n",
    "pandas": ",label,0,1,2,3\n0,7,0,10,200,255\n1,3,1,5,3,0\n",
    "numbered header": "0,1,2,3,4\n" + BODY,
    "columns moved": "pixel11,pixel10,label,pixel9,pixel8\n255,200,7,10,0\n0,3,3,5,1\n",
    "lines by columns": "label,2x1,2x2,1x1,1x2\n7,200,255,0,10\n3,3,0,1,5\n",
    "scientific labels": HEADER + "7E+00,0,10,200,255\n3.00E+00,1,5,3,0\n",
    "units": HEADER + "(id),grey,grey,grey,grey\n" + BODY,
    "spaces": BODY.replace(",", " "),
    "as NumPy saves it": "# "
    + HEADER.replace(",", " ")
    + re.sub(r"\d+", lambda n: f"{int(n[0]):.18e}", BODY).replace(",", " "),
    "gzip": gzip.compress(CLEAN.encode()),
    "many zeros": CLEAN.replace("7,", "7.000000,"),
    "an empty column": CLEAN.replace("label,", "label,,")
    .replace("7,", "7,,")
    .replace("\n3,", "\n3,,"),
    "label last, of any name": "p0,p1,p2,p3,emotion\n0,10,200,255,7\n1,5,3,0,3\n",
    "one cell": "emotion,pixels\n7,0 10 200 255\n3,1 5 3 0\n",
    "a list in one cell": 'label,image\n7,"[0, 10, 200, 255]"\n3,"[1, 5, 3, 0]"\n',
    "joined": HEADER + BODY.replace("\n", "\n" + HEADER, 1),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.CSV"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_spreadsheets_save(write, form):
    split = open_data(write(FORMS[form]))[0]
    assert split.images[:, 0].tolist() == PIXELS
    assert [split.names[label] for label in split.labels] == [7, 3]


def test_a_column_of_notes_and_a_stray_label_are_named(write):
    with pytest.warns(UserWarning, match=r"\['Notes'\] are left out"):
        images, *_ = read_csv(write(f"Notes,{HEADER}a,7,0,10,200,255\nb,3,1,5,3,0\n"), Reading())
    assert images[:, 0].tolist() == PIXELS
    with pytest.raises(ValueError, match="except for 'about 3'"):
        read_csv(write(CLEAN + "about 3,1,5,3,0\n"), Reading())


def test_words_fractions_oblongs_and_no_labels(write):
    images, labels, *_ = read_csv(write("chat noir,0,.5,1\n猫,0.25,0,0\n"), Reading(size=(1, 3)))
    assert (images[:, 0].tolist(), labels) == ([[[0, 0.5, 1]], [[0.25, 0, 0]]], ["chat noir", "猫"])
    unlabelled = write("pixel0,pixel1,pixel2,pixel3\n0,10,200,255\n1,5,3,0\n")
    assert read_csv(unlabelled, Reading())[0][:, 0].tolist() == PIXELS
    with pytest.raises(ValueError, match="no column of labels"):
        open_data(unlabelled)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1,2,3\n", "line 4: expected 5 cells, found 3"),
        ("1,2,3\n" + BODY, "line 1: expected 5 cells"),
        (CLEAN + "1,2,,4,5\n", "line 4: the pixel '' is not a number"),
        (CLEAN + "1,2,NaN,4,5\n", "line 4: the pixel 'NaN'"),
        (CLEAN + "1,2,256,4,5\n", "line 4: the pixel 256 is not from 0 to 255"),
        (CLEAN + ",2,3,4,5\n", "line 4: '' is not a label"),
        (CLEAN + "inf,2,3,4,5\n", "line 4: 'inf' is not a label"),
        (CLEAN + "Total,1,15,203,255\n", "line 4: 'Total' is not a label"),
        ("label,y," + CLEAN[6:], "several label columns, 'label' and 'y': give label_column"),
        ("7,1,2,3,4,5\n", "5 columns of pixels.*give image_size"),
        (HEADER, "only a heading"),
        ("", "no rows"),
        (b"PK\x03\x04", "a workbook"),
        (CLEAN.encode("utf-16-le"), "give encoding"),
        (f"```csv\n{CLEAN}```\n", "line 5: expected 5 cells"),
    ],
)
def test_a_bad_csv_file_is_explained(write, content, message):
    with pytest.raises(ValueError, match=rf"data\.CSV.*{message}"):
        open_data(write(content))


def named(split):
    return [split.names[label] for label in split.labels]


def as_csv(rows, header=None):
    return "\n".join(",".join(map(str, row)) for row in ([header] if header else []) + list(rows))


@pytest.mark.filterwarnings("ignore:.*counts upwards")
@pytest.mark.parametrize(
    "header", [None, range(17), [*range(16), 0], [f"{n}.0" for n in range(17)]]
)
@pytest.mark.parametrize("place", [0, 16])
def test_the_labels_are_found_at_either_end(write, header, place):
    pixels, labels = np.random.default_rng(0).integers(256, size=(30, 16)), np.arange(30) % 3
    split = open_data(write(as_csv(np.insert(pixels, place, labels, axis=1), header)))[0]
    assert (split.images.flatten(1).tolist(), named(split)) == (pixels.tolist(), labels.tolist())


def test_where_either_end_could_be_the_labels_an_option_settles_it(write):
    rows = np.random.default_rng(0).integers(2, size=(200, 17))
    with pytest.raises(ValueError, match="Give label_column, such as 0"):
        open_data(write(as_csv(rows)))
    split = open_data(write(as_csv(rows)), label_column=-1)[0]
    assert named(split) == rows[:, -1].tolist()
    assert split.sample()[0].max() == 255  # and 1 is white


def test_a_legacy_code_page(write):
    rows = "café,0,1,2,3\nthé,4,5,6,7\n", "щи,0,1,2,3\nдичь,4,5,6,7\n"
    with pytest.raises(ValueError, match="give the file's encoding"):
        open_data(write(rows[0].encode("cp1252")))
    path = write(rows[1].encode("cp1251"))
    assert named(open_data(path, encoding="cp1251")[0]) == ["щи", "дичь"]
    with pytest.raises(ValueError, match="is not in ascii"):
        open_data(path, encoding="ascii")


@pytest.mark.parametrize("order", ["planar", "interleaved"])
def test_colour_pixels(write, order):
    def read(images, header=None, **options):
        flat = (images if order == "planar" else images.transpose(0, 2, 3, 1)).reshape(4, -1)
        return open_data(write(as_csv(np.c_[[0, 1, 0, 1], flat], header)), **options)[0].images

    smooth = np.arange(4 * 16).reshape(4, 1, 4, 4) + np.array([190, 0, 90])[:, None, None]
    assert read(smooth).tolist() == smooth.tolist()
    noise = np.random.default_rng(0).integers(256, size=(4, 3, 16, 16))
    with pytest.raises(ValueError, match="give channel_order"):
        read(noise)
    assert read(noise, channel_order=order).tolist() == noise.tolist()
    names = np.array([[f"{colour}{n}" for n in range(256)] for colour in "rgb"])
    header = ["label", *(names if order == "planar" else names.T).flat]
    assert read(noise, header).tolist() == noise.tolist()


def test_fer2013_keeps_its_test_rows_out_of_training(write):
    uses = ["Training", "PrivateTest", "Training", "PublicTest"]
    rows = [[n, f"{n} 10 200 255", use] for n, use in enumerate(uses)]
    training, held_out = open_data(write(as_csv(rows, ["emotion", "pixels", "Usage"])))
    assert (named(training), named(held_out)) == ([0, 2], [3])
    assert held_out.sample()[0].flatten().tolist() == [3, 10, 200, 255]


def test_a_table_is_read_in_bounded_memory(write):
    def peak(rows):
        path = write(as_csv([[n % 2, *[200] * 256] for n in range(rows)]))
        tracemalloc.start()
        read_csv(path, Reading())
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2000) - peak(200) < 1800 * 256 / 4  # the labels stay, and the pixels do not


@pytest.mark.parametrize("names", ["x y", "images labels", "X_train y_train", "arr_0 arr_1"])
def test_npz(tmp_path, names):
    arrays = dict(zip(names.split(), (np.uint8(PIXELS), ["b", "a"]), strict=True))
    np.savez_compressed(tmp_path / "d.npz", **arrays, x_test=np.uint8(PIXELS[:1]), y_test=["a"])
    training, test = open_data(tmp_path / "d.npz")
    assert (training.images[:, 0].tolist(), training.labels.tolist()) == (PIXELS, [1, 0])
    assert len(test.labels) == 1


def claiming(shape):
    def save(path):
        header = io.BytesIO()
        description = {"descr": "|u1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, description)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("x.npy", header.getvalue()), archive.writestr("y.npy", b"")

    return save


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: np.savez(path, x=np.array([print]), y=[0]), "pickled"),
        (lambda path: np.savez(path, pictures=[0]), "expected arrays called x and y.*pictures"),
        (lambda path: path.write_bytes(b"PK"), "cut short"),
        (claiming((10**6, 10**6)), "the limit is"),
        (claiming((10**4, 10**4)), "too short"),
    ],
)
def test_a_bad_npz_file_is_explained(tmp_path, save, message):
    save(tmp_path / "d.npz")
    with pytest.raises(ValueError, match=rf"d\.npz.*{message}"):
        open_data(tmp_path / "d.npz")


def test_features_go_by_their_names_in_every_later_table(tmp_path):
    x = np.random.default_rng(0).normal(size=(256, 3)).round(3) * [1, 10, 100]
    named = {"a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "label": (x[:, 0] > 0).astype(int)}

    def write(order, header=None):
        rows = np.stack([named[name] for name in order.split(",")], axis=1)
        path = tmp_path / f"{header or order}.csv"
        np.savetxt(path, rows, "%g", ",", header=header or order, comments="")
        return path

    first, turned = write("a,b,c,label"), write("c,label,a,b")
    run = dfkernels.train(first, features=True, val=turned, epochs=20, out=tmp_path / "run")
    net = dfkernels.load(tmp_path / "run")
    assert 0.9 < run.accuracy == dfkernels.evaluate(net, turned).accuracy
    again = dfkernels.train(turned, init=net, epochs=1, lr=1e-6).model
    for each in (net, again):
        for path in (first, write("b,c,a"), write("a,b,c", header="A,y2,z")):
            assert each.predict(path).tolist() == each.predict(x).tolist()
    assert (again.predict(x) == net.predict(x)).float().mean() > 0.9
    arrays = dfkernels.train((x, named["label"]), init=net, val=turned, epochs=1, lr=1e-6)
    assert 0.9 < arrays.accuracy == dfkernels.evaluate(arrays.model, first).accuracy
    with pytest.raises(ValueError, match="the feature 'b' in another place"):
        net.predict(write("b,a,c", header="b,x1,c"))
