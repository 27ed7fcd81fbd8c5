"""The tile configurations that each GEMM kernel may use. The first of a list is its default."""

from dataclasses import dataclass

from .targets import INTERPRETER, Target


@dataclass(frozen=True)
class Tile:
    m: int
    n: int
    k: int
    warps: int = 4
    stages: int = 3


def candidates(kernel: str, target: Target, precision: str) -> tuple[Tile, ...]:
    if target == INTERPRETER:  # its cost is by the operation, hardly by the element
        return (Tile(512, 64, 512) if kernel == "update" else Tile(2048, 64, 128),)
    return (Tile(128, 64, 32, 4, 3),)
