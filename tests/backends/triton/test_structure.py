"""The back end stays small, and each kernel says what its parameters are."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

pytest.importorskip("triton")
import triton.language as tl

from dfkernels.backends import triton as backend
from dfkernels.backends.triton.blocks.signature import Read, Written

FOLDER = Path(backend.__file__).parent
MODULES = [f"{backend.__name__}.kernels.{path.stem}" for path in FOLDER.glob("kernels/[a-z]*.py")]
KERNELS = {
    name.removesuffix("_kernel"): each
    for module in MODULES
    for name, each in vars(importlib.import_module(module)).items()
    if name.endswith("_kernel")
}


def test_the_back_end_has_under_3600_lines():
    assert sum(len(path.read_text().splitlines()) for path in FOLDER.rglob("*.py")) < 3600


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_takes_pointers_then_sizes_then_constants_and_at_most_25(name):
    parameters = KERNELS[name].signature.parameters.values()
    kinds = [{Read: 0, Written: 0, tl.constexpr: 2}.get(each.annotation, 1) for each in parameters]
    assert len(kinds) <= 25
    assert kinds == sorted(kinds)
    for each, kind in zip(parameters, kinds, strict=True):
        assert each.name.isupper() == (kind == 2)
        assert kind == 0 or not each.name.endswith("_ptr")
    assert not re.search(r"is (not )?None", inspect.getsource(KERNELS[name].fn))
