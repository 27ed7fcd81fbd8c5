"""The tree stays small enough to read, and its parts depend on each other one way."""

import re
from collections import Counter
from pathlib import Path

import pytest

from tools.generate import GENERATED

ROOT = Path(__file__).parents[1]
ORDER = "span.h operands.h api.h call machine winograd fusion first_layer direct kernels".split()  # noqa: SIM905


def test_each_folder_includes_only_those_before_it():
    root = ROOT / "dfkernels"
    assert sorted(path.name for path in root.iterdir()) == sorted(ORDER)
    for path in root.glob("*/*"):
        for included in re.findall(r'#include "([^/"]+)', path.read_text()):
            assert ORDER.index(included) <= ORDER.index(path.parent.name), path


@pytest.mark.parametrize(("path", "regenerate"), GENERATED.items(), ids=[p.name for p in GENERATED])
def test_generated_files_are_current(path, regenerate):
    text = path.read_text(encoding="utf-8")
    assert regenerate(text) == text, "run python -m tools.generate"
    stale = re.sub(r".*(Index planar;|`momentum`|\| `rehearse` \|).*\n", "", text)
    assert stale != text == regenerate(stale)


def test_no_folder_but_a_back_end_s_has_over_14_source_files():
    files = [*(ROOT / "python").rglob("*.py"), *(ROOT / "bench").rglob("*.py")]
    counts = Counter(path.parent for path in files if "triton" not in path.parts)
    assert max(counts.values()) <= 14, counts.most_common(1)
