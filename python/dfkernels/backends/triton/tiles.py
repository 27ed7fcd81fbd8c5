"""Lists the tiles that each GEMM kernel may use. The first of a list is its default."""

from dataclasses import dataclass
from typing import Final

from .targets import INTERPRETER, Target


@dataclass(frozen=True)
class Tile:
    m: int
    n: int
    k: int
    warps: int = 4
    stages: int = 3
    registers: int | None = None  # NVIDIA only; without a limit ptxas may spill to stay at 128


# These are for 16 bits on NVIDIA. With four warps each holds 64x64 sums, and loads one fragment
# for every four matrix instructions. `python -m bench.models.gpu --tile N` compares them.
_HALF: Final = (
    Tile(128, 128, 32, 4, 4, 255),
    Tile(128, 128, 64, 8, 3, 255),
    Tile(128, 128, 32, 8, 4, 255),
    Tile(64, 64, 64, 4, 4),
)
# Feedback's epilogue holds the lower layer's h as well, and would spill with four warps.
_HALF_FEEDBACK: Final = (_HALF[1], _HALF[0], *_HALF[2:])
# TF32 operands are twice the size.
_TF32: Final = (Tile(128, 64, 32, 8, 3), Tile(128, 128, 16, 8, 3), Tile(64, 64, 32, 4, 3))
# Without matrix units a dot is unrolled into multiply-adds, and a deeper one only spills.
_SCALAR: Final = (Tile(64, 64, 16, 4, 3), Tile(128, 64, 16, 8, 2))
# AMD: warps are 64 wide, the pipeline has two stages, and shared memory is 64 KB.
_AMD: Final = (Tile(128, 64, 32, 4, 2), Tile(128, 128, 32, 8, 2), Tile(64, 64, 32, 4, 2))
# This one is used if all others are wrong. It has no software pipelining, and is too small for the
# newest matrix instructions.
LAST_RESORT: Final = Tile(32, 32, 16, 4, 1)


def plain(kernel: str) -> Tile:
    """Returns the interpreter's tile. It is large, since the interpreter pays for each operation
    and hardly for each element."""
    return Tile(512, 64, 2048) if kernel == "update" else Tile(2048, 64, 256)


def candidates(kernel: str, target: Target, precision: str) -> tuple[Tile, ...]:
    """Returns the tiles to try. The launcher shrinks each to the size of its layer."""
    if target == INTERPRETER:
        return (plain(kernel),)
    if target.capability is None:
        return _AMD
    if precision == "fp32" or target.capability < 80:
        return _SCALAR
    if precision == "tf32":
        return _TF32
    if target.capability >= 100:  # where four warps would spill
        return _HALF[2], _HALF[1], _HALF[3]
    return _HALF_FEEDBACK if kernel == "feedback" else _HALF
