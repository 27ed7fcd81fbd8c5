"""A program written for a release still runs."""

import pytest

from . import program_v1, program_v2, program_v3, program_v4

PARTS = [*program_v1.PARTS, *program_v2.PARTS, *program_v3.PARTS, *program_v4.PARTS]


@pytest.mark.parametrize("part", PARTS, ids=lambda part: f"{part.__module__[-2:]}-{part.__name__}")
def test_a_released_program_runs(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    part()  # it asserts what it gets
