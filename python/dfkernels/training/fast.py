"""``recipe="fast"``."""

from collections.abc import Mapping
from typing import Any

from ..data.splits import Split


def fast(given: Mapping[str, Any], data: Split) -> dict[str, Any]:
    return {}
