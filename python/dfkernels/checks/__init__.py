"""Checks what users pass in, once, before any kernel runs."""

# ruff: noqa: F401
from .arrays import as_images, as_labels, as_tensor, check_label_range, check_pixels, check_scores
from .values import check_choice, check_integer, check_number, describe, naming, some_of
