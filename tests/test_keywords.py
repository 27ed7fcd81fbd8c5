"""Editors and type checkers see every option."""

from dataclasses import fields
from typing import get_args, get_type_hints

import pytest

import dfkernels
from dfkernels.data.table_options import TableOptions
from dfkernels.method.step_options import Options
from dfkernels.training.settings import Settings


@pytest.mark.parametrize(
    ("function", "name", "homes"),
    [
        (dfkernels.train, "settings", [Settings, Options]),
        (dfkernels.Trainer.__init__, "options", [Options]),
        (dfkernels.evaluate, "reading", [TableOptions]),
    ],
)
def test_the_annotations_list_every_option(function, name, homes):
    (keywords,) = get_args(get_type_hints(function, include_extras=True)[name])
    assert set(get_type_hints(keywords)) == {field.name for home in homes for field in fields(home)}
