"""The native library's folders include one way, as the package's parts import."""

import re
from pathlib import Path

ORDER = ["api.h", "call", "machine", "winograd", "stages", "first_layer", "kernels"]


def test_each_folder_includes_only_those_before_it():
    root = Path(__file__).parents[1] / "dfkernels"
    assert sorted(path.name for path in root.iterdir()) == sorted(ORDER)
    for path in root.glob("*/*"):
        for included in re.findall(r'#include "([^/"]+)', path.read_text()):
            assert ORDER.index(included) <= ORDER.index(path.parent.name), path
