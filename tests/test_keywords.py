"""One declaration gives an option its keyword, its check, its help and its flag."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest

import dfkernels
from dfkernels.checks.declarations import METHOD, options_of, takes
from dfkernels.cli import parser
from dfkernels.data.table_options import TableOptions
from dfkernels.method.step_options import Options, make_options
from dfkernels.runner.settings import Arguments, Settings


@pytest.mark.parametrize(
    ("function", "homes"),
    [
        (dfkernels.train, [Arguments, Settings, Options]),
        (dfkernels.Trainer.__init__, [Options]),
        (dfkernels.evaluate, [TableOptions]),
    ],
)
def test_the_signature_and_the_docstring_have_every_option(function, homes):
    parameters = inspect.signature(function).parameters
    for name, option in (each for home in homes for each in options_of(home).items()):
        fastest = (function, name) == (dfkernels.train, "precision")
        assert parameters[name].default == ("auto" if fastest else option.default)
        assert f"\n    {name}: {option.help[:20]}" in function.__doc__


def test_a_new_option_is_one_field(monkeypatch):
    @dataclass(frozen=True)
    class More(Options):
        spare_rows: int | None = METHOD(2, "So many rows are spare.", least=1, form="embedded")

    assert type(More(spare_rows=np.int64(3)).spare_rows) is int
    with pytest.raises(ValueError, match="spare_rows must be at least 1"):
        More(spare_rows=0)
    with pytest.raises(ValueError, match="spare_rows has no meaning in the anchored form"):
        make_options({"spare_rows": 1}, "anchored", More)
    with pytest.raises(TypeError, match="did you mean 'spare_rows'"):
        make_options({"spare_row": 1}, "embedded", More)
    assert "spare_rows: So many rows are spare." in takes(More)(lambda **_: None).__doc__
    monkeypatch.setattr(parser, "_OPTIONS", options_of(More))
    for text, value in (("5", 5), ("none", None)):
        assert parser.make_parser().parse_args(["train", "--spare-rows", text]).spare_rows == value
