"""A program written for the latest release still runs."""

import pytest

from .program_v4 import PARTS


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_a_released_program_runs(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    part()  # it asserts what it gets
