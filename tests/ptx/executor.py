"""Runs the PTX that Triton compiles for an A100, on CPU tensors.

Triton's interpreter runs a kernel's Python source. This runs the compiler's output, thread by
thread, so it sees layouts, shared memory, vector widths, asynchronous copies and barriers. It stops
at an access that is out of bounds, misaligned or part of a race. It does not run ptxas's output.

This file parses the PTX and gathers the arguments, and ``machine.cpp`` executes them.
"""

import ctypes
import functools
import hashlib
import os
import re
import struct
import subprocess
from pathlib import Path

import numpy as np
import torch
import triton

from dfkernels.backends.triton.offline.machine_code import SpecialisedKernel

from ..backends.guards import extent

# These registers come first. `machine.cpp` fills the first three for each thread.
SPECIAL = "%tid.x", "%laneid", "%ctaid.x", "%nctaid.x", "always"


class KernelError(AssertionError):
    """A kernel did something that is undefined on a GPU."""


@functools.cache
def machine():
    folder = Path(__file__).parent
    digest = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(folder.glob("*.[ch]*"))))
    path = Path(triton.knobs.cache.dir) / f"ptx-machine-{digest.hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++17", "-O2", "-march=native", "-ffp-contract=off", "-shared", "-fPIC"]
        subprocess.run(["g++", *flags, folder / "machine.cpp", "-o", draft], check=True)
        draft.replace(path)
    library = ctypes.CDLL(str(path))
    library.run.restype = ctypes.c_char_p
    return library


def constant(word):
    """Returns the bits of an immediate operand, or None if the word is a name."""
    if re.fullmatch(r"0[fFdD][0-9a-fA-F]+", word):
        return int(word[2:], 16)
    return int(word.rstrip("U"), 0) % 2**64 if re.match(r"-?\d", word) else None


class Program:
    """Holds a kernel as lines of "opcode guard negated destinations count operands...".

    Every operand is a register. Immediates, parameters and labels are registers that start with
    their value, and an address is two operands: the base and the offset.
    """

    def __init__(self, ptx):
        self.parameters = re.findall(r"\.param [^,)]*?(\w+_param_\d+)", ptx)
        self.registers = {name: i for i, name in enumerate([*SPECIAL, *self.parameters])}
        self.values, self.source, lines = {"always": 1}, [], []
        body = ptx[ptx.index("{", ptx.index(".entry")) : ptx.index("// -- End function")]
        body = re.sub(r"//.*|^\s*\.loc\b.*", "", body, flags=re.M)
        for statement in body.split(";"):
            while found := re.match(r"[\s{}]*([$\w]+):(?!:)", statement):
                self.values[found[1]], statement = len(lines), statement[found.end() :]
            if (statement := statement.lstrip("{} \t\n").rstrip()) and statement[0] != ".":
                self.source.append(" ".join(statement.split()))
                lines.append(self._encode(self.source[-1]))
        self.text = "\n".join(lines).encode()

    def _encode(self, statement):
        negated, guard, opcode, rest = re.fullmatch(
            r"(?:@(!?)(\S+) )?([\w.:]+) ?(.*)", statement
        ).groups()
        groups = re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", rest)
        words = []
        for group in groups:
            parts = re.findall(r"[^\s,{}\[\]+|]+", group)
            words.append([*parts, "0"][:2] if group[0] == "[" else parts)
        operands = [self._register(word) for group in words for word in group]
        first = len(words[0]) if words else 0
        head = opcode, self._register(guard or "always"), int(bool(negated)), first, len(operands)
        return " ".join(map(str, [*head, *operands]))

    def _register(self, word):
        assert word in SPECIAL or not re.match(r"%.*\.", word), f"the executor lacks {word}"
        if (bits := constant(word)) is not None:
            self.values[word] = bits
        return self.registers.setdefault(word, len(self.registers))

    def run(self, arguments, tensors, order, threads, shared):
        """Runs the programs in ``order``, which may touch nothing but ``tensors``."""
        values = (
            self.values
            | {"%nctaid.x": len(order)}
            | dict(zip(self.parameters, arguments, strict=False))
        )
        start = np.array([values.get(name, 0) for name in self.registers], np.uint64)
        regions = np.array(
            [(t.data_ptr(), extent(t) * t.itemsize, t.itemsize) for t in tensors], np.int64
        )
        arrays = start, regions, np.array(order, np.int64)
        pointers = (x for a in arrays for x in (ctypes.c_void_p(a.ctypes.data), len(a)))
        line = ctypes.c_int(0)
        if problem := machine().run(self.text, *pointers, threads, shared, ctypes.byref(line)):
            raise KernelError(f"{problem.decode()}, at: {self.source[line.value]}")


def leaves(kind, value):
    """Yields the (type, value) pairs of an argument, which may be a tuple."""
    if isinstance(kind, tuple):
        for pair in zip(kind, value, strict=True):
            yield from leaves(*pair)
    elif kind != "constexpr":
        yield kind, value


def bits_of(kind, value):
    if isinstance(value, torch.Tensor):
        return value.data_ptr()
    return struct.unpack("I", struct.pack("f", value))[0] if kind == "fp32" else value % 2**64


_programs = {}


def execute(launch, edit=None):
    """Compiles a launch as a GPU would get it, and runs its programs in a shuffled order.

    ``edit`` changes the PTX.
    """
    kernel = SpecialisedKernel(launch)
    key = launch.kernel, kernel.key, edit
    if key not in _programs:
        with kernel.guard():
            compiled = kernel.compile()
        ptx = compiled.asm["ptx"]
        _programs[key] = Program(edit(ptx) if edit else ptx), compiled.metadata
    program, metadata = _programs[key]
    signature = kernel.source.signature.items()
    pairs = [pair for name, kind in signature for pair in leaves(kind, launch.arguments[name])]
    tensors = [value for _, value in pairs if isinstance(value, torch.Tensor)]
    assert all(tensor.is_cpu for tensor in tensors)
    order = np.random.default_rng(launch.programs).permutation(launch.programs)
    arguments = [bits_of(*pair) for pair in pairs]
    try:
        program.run(arguments, tensors, order, 32 * metadata.num_warps, metadata.shared)
    except KernelError as error:
        raise KernelError(f"the {launch.name} kernel: {error}") from None
    return kernel.key
