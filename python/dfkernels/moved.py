"""Lets the pickles of earlier releases find their classes, in modules that have moved since."""

import importlib
import sys
from typing import Final

_MOVED: Final = {
    "architecture": "method.architecture",
    "training": "runner",
    "training.comparison": "runner.comparison",
    "training.evaluation": "tasks.evaluation",
    "training.run": "runner.run",
}
for old, new in _MOVED.items():
    sys.modules[f"dfkernels.{old}"] = importlib.import_module(f"dfkernels.{new}")
