"""Checks images and labels, and converts them to the types that the package works in."""

import math
import warnings
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

# Batch norm sums squares in float32, which overflow not far above this.
LARGEST_PIXEL: Final = 1e15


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


def as_images(
    value: Any, input_shape: tuple[int, int, int] | None = None, pixels: bool = True
) -> Tensor:
    """Views NCHW, NHWC or NHW images as (B, C, H, W), and keeps a tensor in autograd's graph.
    ``input_shape`` settles the layout, and lets signals, features and grey images have fewer axes.
    Integers are ``pixels``, or else plain numbers."""
    images = value if isinstance(value, Tensor) else as_tensor("images", value)
    shape = tuple(images.shape)
    if shape[:1] == (0,):
        raise ValueError(f"there are no images: found shape {shape}")
    if input_shape and len(shape) == 2 and math.prod(input_shape) == shape[1]:
        flat = input_shape[0] in (1, shape[1])  # colour pixels come in either of two orders
        images = images.unflatten(1, input_shape) if flat else images
    elif input_shape and len(shape) == 3 and input_shape[1] == 1:  # a signal is a map of one line
        images = images.unsqueeze(2 if shape[1] == input_shape[0] else 1)
    elif len(shape) == 3:
        images = images[:, None]
    if images.ndim != 4 or 0 in shape:
        raise ValueError(
            f"images must have shape (B, C, H, W), (B, H, W, C) or (B, H, W), found {shape}"
        )
    if images.shape[1:] != input_shape if input_shape else _is_channels_last(shape):
        images = images.permute(0, 3, 1, 2)
    if input_shape is not None and images.shape[1:] != input_shape:
        raise ValueError(
            f"images have shape {shape}, but the network takes a batch of (C, H, W) = {input_shape}"
        )
    if images.is_complex():
        raise TypeError(f"images must be integers or floating point, found {images.dtype}")
    if images.is_floating_point():
        return images
    return _as_pixels(images) if pixels else images.float()


def _as_pixels(images: Tensor) -> Tensor:
    """Converts booleans and integers to uint8, or uint16 to floats from 0 to 1."""
    if images.dtype == torch.uint8:
        return images
    if images.dtype == torch.bool:
        return images.to(torch.uint8) * 255
    if images.dtype == torch.uint16:  # as in a 16-bit image file
        return images.float() / 65535
    low, high = map(int, (images if images.dtype.is_signed else images.long()).aminmax())
    if low < 0 or high > 255:
        raise ValueError(
            f"{images.dtype} pixels must go from 0 to 255, found {low} to {high}: convert them to "
            "floating point, which may be in any units"
        )
    return images.to(torch.uint8)


def _is_channels_last(shape: tuple[int, ...]) -> bool:
    if len(shape) != 4 or (shape[2] == shape[3] and (shape[1] >= 16 or shape[2] == 1)):
        return False  # it may be a small feature map, or features
    return shape[3] in (1, 3, 4) and shape[1] > 4


def check_pixels(images: Tensor, first: int = 0) -> None:
    """Refuses NaN, infinite and huge pixels. The error numbers the images from ``first``."""
    if not images.is_floating_point():
        return
    low, high = images.aminmax() if images.is_contiguous() else (images.amin(), images.amax())
    if low.item() >= -LARGEST_PIXEL and high.item() <= LARGEST_PIXEL:
        return
    largest = images.abs().amax(dim=(2, 3)).double()
    index, channel = (~(largest <= LARGEST_PIXEL)).nonzero()[0].tolist()
    value, place = largest[index, channel].item(), f"image {first + index}"
    if math.isfinite(value):
        raise ValueError(
            f"{place} has a pixel of size {value:.3g} in channel {channel}, and the limit is "
            f"{LARGEST_PIXEL:.0e}: scale the images down"
        )
    kind = "a NaN" if math.isnan(value) else "an infinite"
    raise ValueError(f"{place} has {kind} pixel in channel {channel}: pixels must be finite")


def as_labels(value: Any, count: int, name: str = "labels", ndim: int = 1) -> Tensor:
    labels = as_tensor(name, value)
    if labels.is_complex():
        raise TypeError(f"{name} must be integers, found {labels.dtype}")
    if ndim == 1 and labels.ndim == 2 and labels.shape[1] > 1:
        labels = _from_one_hot(labels, name)
    if labels.is_floating_point() and len(odd := labels[labels.long() != labels]):
        raise TypeError(f"{name} must be integers, or floats that are whole: found {odd[0].item()}")
    if ndim == 1 and labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != ndim:
        expected = "(B,)" if ndim == 1 else "(B, N)"
        raise ValueError(f"{name} must have shape {expected}, found {tuple(labels.shape)}")
    if len(labels) != count:
        raise ValueError(f"the counts differ: {count} images but {len(labels)} {name}")
    return labels.long()


def _from_one_hot(labels: Tensor, name: str) -> Tensor:
    ones = labels == 1
    bad = (ones.sum(dim=1) != 1) | ~(ones | (labels == 0)).all(dim=1)
    if bad.any():
        raise ValueError(
            f"{name} must have shape (B,) or be one-hot, found {tuple(labels.shape)}, whose row "
            f"{int(bad.nonzero()[0])} is not a single 1 among zeros"
        )
    return ones.byte().argmax(dim=1)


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


def check_scores(scores: Tensor) -> Tensor:
    """Refuses to choose a class from scores that are NaN or infinite."""
    if not (math.isfinite(scores.sum()) or scores.isfinite().all()):
        raise FloatingPointError(
            "the network's scores are not finite, so there is no prediction: its weights or "
            "statistics hold a NaN, or the images are on far too large a scale"
        )
    return scores
