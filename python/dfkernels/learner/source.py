"""Writes a learner's passes as C++, with every tensor as a place in one arena."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from enum import IntEnum
from typing import Any, get_args

import torch
from torch import Tensor

from ..backends.cpu import CpuKernels, kernel_of
from ..backends.cpu.call import Context
from ..input_stage import REACH
from ..method.model import Model
from ..network import storage
from . import classes, inputs, options
from .program import Keep, Normalise, Pass, Program

_OF_CLASSES = "LEAST MEASURED MEAN_SPAN LESSONS RECENT SOFTNESS LEAD LEAST_MARGIN FAVOUR FLOOR"
# These give a tensor its ``Entry::Kind`` and its ``Entry::Role``, by the first pattern that fits.
_ENTRIES = (
    {"Squares": r"\.square\.|running_var", "Halves": r"replay\.samples"}
    | {"Whole": r"classes\.counts|books", "Counts": r"\.counts|\.step"}
    | {"KeptLabels": r"replay\.labels", "RecentLabels": r"replay\.recent", "Floats": ""},
    {"Weights": r"input_stage|\.classes\.", "Network": r"^(?!training)|training\.counts"}
    | {"Feedback": r"\.feedback\.", "Training": ""},
)


class Passes:
    """Holds the source for one build of the kernels, and the size of its arena."""

    def __init__(self, like: Program, library: str, multiple: int) -> None:
        """``library`` is the build that pads channels to this ``multiple``."""
        shapes = tuple(replace(each, channel_multiple=multiple) for each in like.average.shapes)
        model: Model = like.average.map(lambda each: each.to("cpu", copy=True))
        model = replace(model, architecture=replace(model.architecture, layers=shapes))
        rows, is_new = like.buffers.micro_batch.rows, like.first_ranges.numel() > 0
        self.program = Program(model, like.decode, like.options, rows, is_new)
        self.program.has_stage = like.has_stage
        self.library, self.alignment = library, 4 * multiple
        self.starts: dict[int, int] = {}  # by the address of each storage
        self.size = 0
        self.in_flash: dict[int, str] = {}  # the array of each frozen tensor, by its address

    def source(self, listings: Mapping[str, str], starts: Mapping[str, str]) -> str:
        """For each tensor of the file in turn, ``listings`` has its place in the header, and
        ``starts`` the array of its first values."""
        program, lines = self.program, list[str]()
        saved = program.weights() | {storage.TRAINING + k: x for k, x in program.training().items()}
        self.in_flash = {saved[name].data_ptr(): starts[name] for name in program.frozen}
        for name in ("learning", "stepping", "predicting"):
            lines += _function(name, map(self._call, getattr(program, name)()))
        pairs = (f"m.average({self._spans(each)});" for each in program.averaged())
        lines += _function("averaging", pairs)
        lines += _function("clearing", (f"m.clear({self._spans([s])});" for s in program.sums()))
        growing = program.by_class() if program.options.spare_classes else []
        rows = (f"body({self._spans([each])});" for each in growing)
        body = ", [[maybe_unused]] const Body& body"
        lines += ["template <class Body>", *_function("by_class", rows, body)]
        first = self._spans(program.fast.layers[0][2:4])
        kind = "std::pair<Span<float>, Span<float>>"
        lines += [f"{kind} first_statistics([[maybe_unused]] Machine& m) {{ return {{{first}}}; }}"]
        blocks = map(self._block, program.classes.blocks) if program.classes else ["{}"]
        lines += [f"const Block kBlocks[] = {braces(blocks)};"]
        entries = (self._entry(name, saved[name], listings, starts[name]) for name in listings)
        lines += ["const Entry kEntries[] = {", *entries, "};", ""]
        constants = (f"constexpr Index {k} = {value};" for k, value in self._constants().items())
        return "\n".join([*constants, "", *lines])

    def _constants(self) -> dict[str, int]:
        program, buffers = self.program, self.program.buffers
        step_state, first = program.state.step_state, program.average.shapes[0]
        scores = torch.empty(2, program.average.architecture.classes)
        tensors = {
            **{"Pixels": buffers.pixels, "Labels": buffers.labels, "Goodness": buffers.goodness},
            **{"Step": step_state.step, "Rates": step_state.rate, "Fault": step_state.fault},
            **{"KeptSamples": program.replay_samples, "KeptLabels": program.replay_labels},
            **{"RecentLabels": program.recent_labels, "Counts": program.counts, "Scores": scores},
            **{"Stage": program.stage, "Books": program.books, "FirstRanges": program.first_ranges},
        }
        own = program.classes
        kept = (own.features, own.means, own.counts) if own else [scores] * 3
        tensors |= zip(("LastFeatures", "Means", "Seen"), kept, strict=True)
        found = {f"k{name}": self._place(each) for name, each in tensors.items()}
        strides = (first.height * first.width, 1) if first.planar else (1, first.in_padded)
        found |= {"kChannelStride": strides[0], "kPixelStride": strides[1]}
        found |= {"kScratch": self.size, "kScratchBytes": (scratch := self.scratch_bytes())}
        self.size += scratch
        return found

    def scratch_bytes(self) -> int:
        """Runs each pass once, which also has the kernels check every operand."""
        program, context = self.program, Context()
        context.one_thread = True
        kernels = CpuKernels(self.library, "fp32", context)
        program.buffers.pixels.zero_(), program.buffers.labels.zero_()
        ops: Pass = [*program.predicting(), *program.learning(), *program.stepping()]
        for op in ops:
            for launch in () if isinstance(op, Normalise | Keep) else kernels.launches(op):
                launch()
        return context.scratch_bytes

    def _place(self, tensor: Tensor) -> int:
        memory = tensor.untyped_storage()
        if memory.data_ptr() not in self.starts:
            self.starts[memory.data_ptr()] = self.size
            self.size += -(-memory.nbytes() // self.alignment) * self.alignment
        return self.starts[memory.data_ptr()] + int(tensor.storage_offset()) * tensor.itemsize

    def _span(self, tensor: Tensor | None, element: str = "float") -> str:
        if tensor is None:
            return "{}"
        if array := self.in_flash.get(tensor.data_ptr()):
            return f"m.frozen<{element}>({array}, {tensor.numel()})"
        return f"m.at<{element}>({self._place(tensor)}, {tensor.numel()})"

    def _block(self, copies: list[tuple[Tensor, Tensor]]) -> str:
        places = (braces(map(self._place, each)) for each in zip(*copies, strict=True))
        return braces([copies[0][0].shape[1], *places])

    def _spans(self, tensors: Iterable[Tensor | None]) -> str:
        return ", ".join(map(self._span, tensors))

    def _call(self, op: Any) -> str:
        if isinstance(op, Normalise | Keep):
            return f"m.{type(op).__name__.lower()}({self._spans(vars(op).values())});"
        values = ((f.name, self._value(f.type, getattr(op, f.name))) for f in fields(op))
        parts = ",".join(f"\n      /*{name}*/ {value}" for name, value in values)
        return f"m.run(df_{kernel_of(op)}, {{{parts}}});"

    def _value(self, kind: Any, value: Any) -> str:
        """Returns an initialiser of the C++ type that ``backends/cpu/layout.py`` gives ``kind``."""
        match get_args(kind):
            case _ if value is None:
                return "{}"
            case (_, str(element)):
                return self._span(value, element)
            case (present, _):
                inner = self._value(present, value)
                return inner if isinstance(value, Tensor) else f"{{{inner}, 1}}"
        if isinstance(value, IntEnum):
            return f"{kind.__name__}::k{value.name.title()}"
        if kind in (float, int, bool):
            return repr(float(value) if kind is float else int(value))
        parts = (self._value(each.type, getattr(value, each.name)) for each in fields(kind))
        return "{" + ", ".join(parts) + "}"

    def _entry(self, name: str, view: Tensor, listings: Mapping[str, str], start: str) -> str:
        kind, role = (next(k for k, x in each.items() if re.search(x, name)) for each in _ENTRIES)
        role = "Frozen" if (frozen := name in self.program.frozen) else role
        original = name.removeprefix(storage.TRAINING + "fast.")
        like = list(listings).index(original) if original != name else -1
        view = (view.view(-1) if view.is_contiguous() else view)[None, None, None]
        sizes, strides = view.shape[-4:], [each * view.itemsize for each in view.stride()[-4:]]
        places = 0 if frozen else self._place(view), view.itemsize, braces(sizes), braces(strides)
        parts = f"Entry::k{kind}", f"Entry::k{role}", listings[name], like, *places, start
        return f"    {braces(parts)},  // {name}"


def braces(values: Iterable[Any]) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def _function(name: str, calls: Iterable[str], more: str = "") -> Iterator[str]:
    yield f"void {name}([[maybe_unused]] Machine& m{more}) {{"
    yield from (f"  {call}" for call in calls)
    yield "}\n"


def settings_of(program: Program) -> str:
    """Returns the constants that every build shares."""
    own, model = program.options, program.average
    constants = {
        "bool kAnchored": int(model.architecture.anchored),
        "bool kAdam": int(own.optimizer == "adam"),
        "int kRows": program.buffers.micro_batch.rows,
        "int kViews": 1 + model.mirror,
        "int kDecode[]": braces(program.decode),
        "int kReplay": own.replay,
        "int kRehearse": own.rehearse,
        "std::uint32_t kKey": program.key,
        "double kRate": program.plan.options.lr,
        "double kWarmupSteps": options.WARMUP_STEPS,
        "std::int64_t kBatch": own.batch,
        "std::int64_t kStatisticsSpan": options.STATISTICS_SPAN,
        "std::int64_t kAverageSpan": options.AVERAGE_SPAN,
        "std::int64_t kSamplesANegative": options.SAMPLES_A_NEGATIVE,
        "std::int64_t kTrainedAge": options.TRAINED_AGE,
        "int kFirstSamples": program.first_ranges.shape[2],
        "int kFeatures": len(program.classes.features) if program.classes else 0,
        "float kReach": REACH,
    }
    for module, names in (inputs, "LARGEST_SIZE TINY"), (classes, _OF_CLASSES):
        for name in names.split():
            kind = "std::int32_t" if isinstance(value := getattr(module, name), int) else "float"
            constants[f"{kind} k{name.title().replace('_', '')}"] = value
    return "".join(f"constexpr {name} = {value};\n" for name, value in constants.items())
