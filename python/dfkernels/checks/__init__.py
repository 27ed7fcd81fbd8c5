"""Checks what users pass in, once, before any kernel runs."""

# ruff: noqa: F401
from .arrays import (
    as_images,
    as_labels,
    as_tensor,
    check_label_range,
    check_pixels,
    check_scores,
    check_wrong_labels,
)
from .values import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_share,
    describe,
    naming,
)
