"""Calls a user's blocks, with errors that name the block, and finds their shapes by a trial run."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Final, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import describe
from ..engines.local.module_state import in_mode, keeping_buffers

TRIAL_ROWS: Final = 3
_MISTAKES: Final = RuntimeError, ValueError, TypeError, LookupError, AssertionError, AttributeError


class Probe(NamedTuple):
    """Holds what a trial run has shown of some blocks."""

    shapes: tuple[tuple[int, ...], ...]  # of each block's output, for one row
    in_place: tuple[bool, ...]  # whether it changes its input
    channels_last: bool  # they have convolutions, and take that format
    map_sizes: dict[str, tuple[int, ...]]  # the height and width of each convolution's input
    widest: int = 0  # the most values that any module within them returns for one row


def _name(kind: str, modules: Any, index: int) -> str:
    return f"{kind} {index} ({kind}s.{index}, a {type(modules[index]).__name__})"


def call_any(kind: str, modules: Any, index: int, x: Any) -> Any:
    try:
        return modules[index](x)
    except torch.OutOfMemoryError:
        raise
    except _MISTAKES as error:
        name = _name(kind, modules, index)
        raise ValueError(f"{name} fails on an input of {describe(x)}: {error}") from error


def call(blocks: nn.ModuleList, index: int, x: Tensor) -> Tensor:
    """Calls a block whose output must have a goodness."""
    h, name = call_any("block", blocks, index, x), _name("block", blocks, index)
    if not isinstance(h, Tensor):
        raise TypeError(f"{name} must return one tensor, found a {type(h).__name__}. Or give heads")
    if h.ndim not in (2, 3, 4) or not h.is_floating_point() or 0 in h.shape[1:]:
        raise ValueError(
            f"{name} must return floats of shape (rows, C, H, W), (rows, C, L) or (rows, C), found "
            f"{h.dtype} {tuple(h.shape)}"
        )
    if h.shape[0] != x.shape[0]:
        raise ValueError(f"{name} changes the batch size, from {x.shape[0]} to {h.shape[0]}")
    return h


@torch.inference_mode(False)
@torch.no_grad()
def probe(blocks: nn.ModuleList, shape: Sequence[int]) -> Probe:
    """Runs the blocks on a few random rows. Their buffers and the generators stay as they were."""
    like = next(blocks.parameters(), torch.zeros(0))
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(TRIAL_ROWS, *shape, generator=generator, device="cpu").to(like)
    with in_mode(blocks, False), _noting_sizes(blocks) as (sizes, widths):
        shapes, in_place = _trial(blocks, x)  # which also gives lazy modules their weights
    channels_last, forked = bool(sizes) and x.ndim == 4, [x.device] if x.is_cuda else []
    with keeping_buffers(blocks), in_mode(blocks, True), torch.random.fork_rng(forked):
        trained_shapes, trained_in_place = _trial(blocks, x)
        try:
            if channels_last:
                _trial(blocks, x.contiguous(memory_format=torch.channels_last))
        except ValueError:  # as from `view`
            channels_last = False
    for index, (first, second) in enumerate(zip(shapes, trained_shapes, strict=True)):
        if first != second:
            raise ValueError(f"block {index} gives {second} in training, but {first} in evaluation")
    changes = tuple(map(max, in_place, trained_in_place))
    return Probe(shapes, changes, channels_last, sizes, max(widths))


def _trial(blocks: nn.ModuleList, x: Tensor) -> tuple[tuple[tuple[int, ...], ...], list[bool]]:
    shapes, in_place = [], []
    compiles = "torch._dynamo" in sys.modules  # and a trial is not worth compiling for
    for index in range(len(blocks)):
        given = x.clone()
        version = given._version
        with torch.compiler.set_stance("force_eager") if compiles else nullcontext():
            x = call(blocks, index, given)
        shapes.append(tuple(x.shape[1:]))
        in_place.append(given._version != version)
    return tuple(shapes), in_place


@contextmanager
def _noting_sizes(blocks: nn.ModuleList) -> Iterator[tuple[dict[str, tuple[int, ...]], list[int]]]:
    """Notes the size of each convolution's input, and the values in a row of each output."""
    names = {each: name for name, each in blocks.named_modules()}
    sizes, widths = dict[str, tuple[int, ...]](), [0]

    def note(module: nn.Module, inputs: tuple[Tensor, ...], output: Any) -> None:
        if inputs and isinstance(module, nn.Conv2d | nn.Conv1d):
            sizes[names[module]] = (1, *inputs[0].shape[2:])[-2:]
        if isinstance(output, Tensor):
            widths.append(output.numel() // TRIAL_ROWS)

    hookable = (each for each in names if not isinstance(each, torch.jit.ScriptModule))
    handles = [each.register_forward_hook(note) for each in hookable]
    try:
        yield sizes, widths
    finally:
        for handle in handles:
            handle.remove()
