"""Checks of what users pass in. They run once, at the edge, before any kernel."""

import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

# Batch norm sums squares in float32, which overflow not far above this.
LARGEST_PIXEL: Final = 1e15


def check_integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, found {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, found {value}")
    return int(value)


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, found {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, found {value}")
    return float(value)


def check_share(name: str, value: object) -> float:
    if (share := check_number(name, value)) > 1:
        raise ValueError(f"{name} is a share of the run, from 0 to 1, found {value}")
    return share


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def as_tensor(name: str, value: Any) -> Tensor:
    """Views an array as a tensor, and copies it only where PyTorch cannot share it."""
    if isinstance(value, Tensor):
        return value.detach()
    try:
        array = np.asarray(value)
        if not array.dtype.isnative or min((0, *array.strides)) < 0:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        with warnings.catch_warnings():  # nothing writes to it, and it may be a huge mapped file
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, found {type(value).__name__} "
            f"({error})"
        ) from None


def as_images(value: Any, input_shape: tuple[int, int, int] | None = None) -> Tensor:
    """Views NCHW, NHWC or NHW images as (B, C, H, W). ``input_shape`` settles the layout."""
    images = as_tensor("images", value)
    shape = tuple(images.shape)
    if shape[:1] == (0,):
        raise ValueError(f"there are no images: found shape {shape}")
    if images.dtype != torch.uint8 and not images.is_floating_point():
        raise TypeError(f"images must be uint8 or floating point, found {images.dtype}")
    if images.ndim not in (3, 4) or 0 in shape:
        raise ValueError(
            f"images must have shape (B, C, H, W), (B, H, W, C) or (B, H, W), found {shape}"
        )
    if images.ndim == 3:
        images = images[:, None]
    elif _is_channels_last(shape, input_shape):
        images = images.permute(0, 3, 1, 2)
    if input_shape is not None and images.shape[1:] != input_shape:
        raise ValueError(
            f"images have shape {shape}, but the network takes a batch of (C, H, W) = {input_shape}"
        )
    return images


def _is_channels_last(shape: tuple[int, ...], input_shape: tuple[int, int, int] | None) -> bool:
    if input_shape is not None:
        return shape[1:] != input_shape
    return shape[3] in (1, 3, 4) and shape[1] > 4


def check_pixels(images: Tensor, first: int = 0) -> None:
    """``first`` is the number by which an error calls the first of these images."""
    if not images.is_floating_point():
        return
    if images.amin().item() >= -LARGEST_PIXEL and images.amax().item() <= LARGEST_PIXEL:
        return
    largest = images.abs().amax(dim=(1, 2, 3)).double()
    index = int((~(largest <= LARGEST_PIXEL)).nonzero()[0])
    value = largest[index].item()
    if math.isfinite(value):
        raise ValueError(
            f"image {first + index} has a pixel of size {value:.3g}, and batch norm overflows "
            f"above {LARGEST_PIXEL:.0e}: scale the images down"
        )
    kind = "a NaN" if math.isnan(value) else "an infinite"
    raise ValueError(f"image {first + index} has {kind} pixel: pixels must be finite")


def as_labels(value: Any, count: int, name: str = "labels", ndim: int = 1) -> Tensor:
    labels = as_tensor(name, value)
    if labels.is_floating_point() or labels.is_complex():
        raise TypeError(f"{name} must be integers, found {labels.dtype}")
    if ndim == 1 and labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != ndim:
        expected = "(B,)" if ndim == 1 else "(B, N)"
        raise ValueError(f"{name} must have shape {expected}, found {tuple(labels.shape)}")
    if len(labels) != count:
        raise ValueError(f"the counts differ: {count} images but {len(labels)} {name}")
    return labels.long()


def check_label_range(labels: Tensor, classes: int, name: str = "labels") -> None:
    low, high = (int(value) for value in labels.aminmax())
    if low < 0 or high >= classes:
        raise ValueError(
            f"{name} are out of range: found {low if low < 0 else high}, expected 0 to "
            f"{classes - 1} for {classes} classes"
        )


def check_wrong_labels(wrong_labels: Tensor, labels: Tensor, classes: int) -> None:
    check_label_range(wrong_labels, classes, "wrong_labels")
    clashes = (wrong_labels == labels[:, None]).nonzero()
    if len(clashes):
        index = int(clashes[0, 0])
        raise ValueError(f"wrong_labels of image {index} hold its true label, {int(labels[index])}")
