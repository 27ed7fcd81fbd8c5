"""A program written for a release still runs."""

import pytest

from . import program_v1, program_v2


@pytest.mark.parametrize("part", program_v1.PARTS)
def test_version_1(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    part()  # it asserts what it gets


@pytest.mark.parametrize("part", program_v2.PARTS)
def test_version_2(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    part()
