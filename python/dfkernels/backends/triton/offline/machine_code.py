"""Compiles a launch for a GPU that is not here, and reads the result."""

import functools
import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from typing import Any, Final

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from ..runtime.compiler import assembler_is_faulty, safe_compiler
from ..runtime.launch import KernelLaunch
from ..runtime.targets import Target

FROM_REGISTERS: Final = r"HGMMA\S* R\d+, R\d+(\.reuse)?, gdesc"


@dataclass(frozen=True)
class Report:
    registers: int
    spilled: int  # bytes a thread
    shared: int  # bytes a program
    matrix: str  # the matrix instruction, or ""
    from_registers: bool  # a wgmma takes an operand from there
    load_bits: int  # the width of the global loads that carry the most bytes of the code
    pipelined: bool
    instructions: int  # in the whole kernel
    loop_instructions: int  # in the innermost loop of products, or in all if that is unrolled
    loop_matrix_instructions: int
    hazards: list[str]  # patterns that this assembler is known to get wrong


class SpecialisedKernel:
    """Describes a launch as Triton's own binder sees it: argument types, constants and alignment
    hints."""

    def __init__(self, launch: KernelLaunch) -> None:
        target = launch.target
        capability, kernel = target.capability, launch.kernel
        self.gpu = (
            GPUTarget("cuda", capability, 32) if capability else GPUTarget("hip", target.arch, 64)
        )
        backend = make_backend(self.gpu)
        binder = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound, specialisation, options = binder(**launch.arguments, **launch.options)
        self.options, *described = kernel._pack_args(
            backend, launch.options, bound, specialisation, options
        )
        self.source = ASTSource(kernel, *described)
        self.guard = functools.partial(safe_compiler, target, launch.from_registers)
        self.key = launch.name, repr(specialisation), repr(launch.options)

    def compile(self) -> Any:
        """Compiles into Triton's cache. Under ``guard``, a real launch finds the same code."""
        return triton.compile(self.source, target=self.gpu, options=self.options.__dict__)


def inspect(compiled: Any, target: Target) -> Report:
    return _inspect_nvidia(compiled, target) if target.capability else _inspect_amd(compiled)


def hazards(code: str, target: Target) -> list[str]:
    """Finds the patterns in NVIDIA's machine code that ptxas gets wrong; see ``compiler``."""
    patterns = {
        "a wgmma takes an operand from registers": FROM_REGISTERS,
        "an addition is packed in 16 bits": r"VIADD\.16x2",
    }
    found = {what: re.search(pattern, code) for what, pattern in patterns.items()}
    return [
        f"{what}, which this ptxas gets wrong: {match[0]}"
        for what, match in found.items()
        if match and assembler_is_faulty(target)
    ]


def _inspect_nvidia(compiled: Any, target: Target) -> Report:
    tools = triton.knobs.nvidia
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage, code = (
            subprocess.check_output(
                [tool.path, flag, file.name], text=True, stderr=subprocess.DEVNULL
            )
            for tool, flag in ((tools.cuobjdump, "--dump-resource-usage"), (tools.nvdisasm, "-c"))
        )
    counts = _count_instructions(code, r"^\s+/\*[0-9a-f]{4,}\*/", r"\b(HMMA|HGMMA|UTC\w*MMA)")
    ptx = compiled.asm["ptx"]
    loads = re.findall(r"ld\.global[\w.:]*?(?:\.v(\d))?\.[bfsu](\d+)\s", ptx)
    copies = re.findall(r"cp\.async\.c[ag]\.shared\.global.*?\], (0x[0-9a-f]+|\d+)", ptx)
    widths = [int(count or 1) * int(bits) for count, bits in loads]
    widths += [8 * int(size, 0) for size in copies]
    boxes = re.findall(r"cp\.async\.bulk\.tensor", ptx)  # the copy engine takes whole lines
    matrix = re.search(r"\b(tcgen05\.mma|wgmma(?=\.mma_async)|mma\.sync)", ptx)
    return Report(
        registers=_number(r"REG:(\d+)", usage),
        spilled=_number(r"STACK:(\d+)", usage) if re.search(r"\bSTL\b", code) else 0,
        shared=compiled.metadata.shared,
        matrix=matrix[1] if matrix else "",
        from_registers=bool(re.search(FROM_REGISTERS, code)),
        load_bits=128 if boxes else _main_width(widths),
        pipelined=bool(copies or boxes),
        **counts,
        hazards=hazards(code, target),
    )


def _inspect_amd(compiled: Any) -> Report:
    code = compiled.asm["amdgcn"]
    bits = {"ubyte": 8, "sbyte": 8, "ushort": 16, "sshort": 16, "short": 16, "dword": 32}
    loads = re.findall(rf"(?:global|buffer)_load_({'|'.join(bits)})(?:x(\d))?", code)
    # A pipelined loop hands a loaded tile to its next iteration, in shared memory or in registers.
    carried_tile = r"scf\.for .*-> \(.*(!ttg\.memdesc|tensor<\d+x\d+xb?f\d+, #blocked)"
    # Scalar registers overflow into lanes of vector registers, which is no trip to memory.
    in_memory = re.search(r"^\s*scratch_(load|store)", code, re.MULTILINE)
    counts = _count_instructions(code, r"^\s+(s|v|ds|global|buffer|scratch)_", "v_mfma")
    return Report(
        registers=_number(r"\.vgpr_count:\s+(\d+)", code),
        spilled=_number(r"\.private_segment_fixed_size:\s+(\d+)", code) if in_memory else 0,
        shared=compiled.metadata.shared,
        matrix="v_mfma" if "v_mfma" in code else "",
        from_registers=False,
        load_bits=_main_width([bits[kind] * int(count or 1) for kind, count in loads]),
        pipelined=bool(re.search(carried_tile, compiled.asm["ttgir"])),
        **counts,
        hazards=[],
    )


def _count_instructions(code: str, instruction: str, matrix: str) -> dict[str, int]:
    """Returns the counts of a ``Report``. A loop runs from a label to a branch back to it."""
    labels, loops = dict[str, tuple[int, int]](), []
    count = matrices = 0
    for line in code.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = count, matrices
        elif re.match(instruction, line):
            count, matrices = count + 1, matrices + bool(re.search(matrix, line))
            branch = re.search(r"(BRA|branch).*?(\.L\w+)", line)
            if branch and (start := labels.get(branch[2])):
                loops += [(count - start[0], matrices - start[1])] * (matrices > start[1])
    inner = min(loops, default=(count, matrices) if matrices else (0, 0))
    return {
        "instructions": count,
        "loop_instructions": inner[0],
        "loop_matrix_instructions": inner[1],
    }


def _main_width(widths: list[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: width * counts[width], default=0)


def _number(pattern: str, text: str) -> int:
    match = re.search(pattern, text)
    if match is None:
        raise RuntimeError(f"the compiler's output has no {pattern!r}:\n{text[-2000:]}")
    return int(match[1])
