"""Checks what users pass in, once, before any kernel runs."""

from .arrays import (
    as_images,
    as_labels,
    as_tensor,
    check_label_range,
    check_pixels,
    check_scores,
    check_wrong_labels,
)
from .values import check_choice, check_flag, check_integer, check_number, check_share, describe

__all__ = [
    "as_images",
    "as_labels",
    "as_tensor",
    "check_choice",
    "check_flag",
    "check_integer",
    "check_label_range",
    "check_number",
    "check_pixels",
    "check_scores",
    "check_share",
    "check_wrong_labels",
    "describe",
]
