"""The kernels of a compiled program, read from its text, and how often each is launched."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from benchmarks.gpu.turns import Counts

UNCOUNTED = 60  # rounds of a loop that no lane runs for itself: the most that our solvers take
BYTES = {"pred": 1, "8": 1, "16": 2, "32": 4, "64": 8, "128": 16}
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
NO_KERNEL |= {"after-all", "add-dependency", "copy-done", "async-done"}
PART_OF_OPERAND = {"slice", "dynamic-slice", "gather"}
IN_PLACE = {"dynamic-update-slice": 1, "scatter": -1}  # and the operand that is written
# Float64 operations that each costs, roughly.
ARITHMETIC = dict.fromkeys(("add", "subtract", "multiply", "maximum", "minimum", "reduce"), 1)
ARITHMETIC |= dict.fromkeys(("divide", "sqrt", "rsqrt"), 10) | {"power": 80}
ARITHMETIC |= dict.fromkeys(("exponential", "exponential-minus-one", "log", "log-plus-one"), 30)
ARITHMETIC |= dict.fromkeys(("tanh", "sine", "cosine", "erf"), 30)

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, |$)(.*)")
_ARRAY = re.compile(r"(?:[a-z]+?(\d+)|pred)\[([\d,]*)\]")
_FUSED = re.compile(r"fused_(\d+)_steps_of_(\d+)")


class Launch(NamedTuple):
    """One kernel, or with `waits` one wait of the host for a loop's test. Totals over the run."""

    name: str
    times: float
    bytes: float = 0
    operations: float = 0
    steps: float = 0  # that a fused loop takes one after another
    serial_operations: float = 0  # in those steps, for one lane
    waits: bool = False


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    rest: str

    @property
    def bytes(self) -> int:
        return sum(
            BYTES[bits or "pred"] * _count(axes) for bits, axes in _ARRAY.findall(self.shape)
        )

    @property
    def size(self) -> int:
        return _count(_ARRAY.findall(self.shape)[0][1])

    @property
    def source(self) -> str:
        found = re.search(r'op_name="([^"]*)"', self.rest)
        return found[1] if found else self.name

    def called(self, key: str) -> str:
        return re.findall(rf"\b{key}=%([\w.-]+)", self.rest)[0]


class Program:
    """A compiled program, with the lengths of its loops."""

    def __init__(self, text: str, counts: Counts) -> None:
        self._counts = counts
        self._parts: dict[str, dict[str, _Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(", line):
                part = self._parts[header[2]] = {}
                if header[1]:
                    self._entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, kind, operands, rest = found.groups()
                part[name] = _Instruction(
                    name, shape, kind, re.findall(r"%([\w.-]+)", operands), rest
                )

    def launches(self) -> list[Launch]:
        """Of one run."""
        return list(self._walk(self._entry, 1))

    def _walk(self, name: str, times: float) -> Iterator[Launch]:
        part = self._parts[name]
        for instruction in part.values():
            kind, source = instruction.kind, instruction.source
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.rest)
                rounds = times * int(known[1]) if known else self._rounds(source, times)
                if not known:
                    yield Launch(source, times + rounds, waits=True)
                    yield from self._walk(instruction.called("condition"), times + rounds)
                yield from self._walk(instruction.called("body"), rounds)
            elif kind == "conditional":  # taken to go the longer way
                yield Launch(source, times, waits=True)
                names = [n for n in re.findall(r"%([\w.-]+)", instruction.rest) if n in self._parts]
                yield from max((list(self._walk(name, times)) for name in names), key=len)
            elif kind == "call":
                yield from self._walk(instruction.called("to_apply"), times)
            elif kind not in NO_KERNEL:
                yield self._launch(instruction, part, times)

    def _rounds(self, source: str, times: float) -> float:
        if pooled := re.search(r"blocks_(\d+)_to_(\d+)/while$", source):
            return self._counts.rounds[int(pooled[1]), int(pooled[2])]
        own = re.search(r"loop_(\d+)\)*/(while$|fused_)", source)
        return times * (self._counts.trips.get(int(own[1]), UNCOUNTED) if own else UNCOUNTED)

    def _launch(
        self, instruction: _Instruction, part: dict[str, _Instruction], times: float
    ) -> Launch:
        operands = [part[name] for name in instruction.operands]
        name = f"{instruction.name} {instruction.source}"
        if instruction.kind == "fusion":
            inside = self._parts[instruction.called("calls")]
        else:
            inside = {x.name: x._replace(kind="parameter", operands=[]) for x in operands}
            inside[instruction.name] = instruction
        moved = times * _bytes_moved(inside)
        if instruction.kind == "custom-call" and (fused := _FUSED.search(instruction.source)):
            steps = times * int(fused[1]) or self._rounds(instruction.source, times)
            serial = steps * int(fused[2])
            return Launch(name, times, moved, serial * self._counts.tile, steps, serial)
        return Launch(
            name, times, moved, times * sum(_operations(x, inside) for x in inside.values())
        )


def _bytes_moved(inside: Mapping[str, _Instruction]) -> float:
    """Each input is read once and each result written once, but of a table only the rows used."""

    def read(value: _Instruction) -> int:
        total = 0
        for user in inside.values():
            if value.name not in user.operands:
                continue
            is_first = user.operands[0] == value.name
            if user.kind == "bitcast" or (user.kind == "gather" and is_first):
                total += read(user)
            elif user.kind in PART_OF_OPERAND and is_first:
                total += user.bytes
            elif not (user.kind in IN_PLACE and is_first):
                return value.bytes
        return value.bytes if value is root else min(total, value.bytes)

    def written(value: _Instruction) -> int:
        if value.kind in ("tuple", "bitcast"):
            return sum(written(inside[name]) for name in value.operands)
        if value.kind in IN_PLACE:
            return inside[value.operands[IN_PLACE[value.kind]]].bytes
        return value.bytes

    *_, root = inside.values()
    return written(root) + sum(read(x) for x in inside.values() if x.kind == "parameter")


def _operations(instruction: _Instruction, inside: Mapping[str, _Instruction]) -> float:
    if "f64" not in instruction.shape:
        return 0
    sizes = [inside[name].size for name in instruction.operands if "[" in inside[name].shape]
    rest = instruction.rest
    if instruction.kind == "dot" or "cublas" in rest:
        summed = re.search(r'lhs_contracting_dim\w*"?[=:][{\[]"?(\d+)', rest)
        axes = _ARRAY.findall(inside[instruction.operands[0]].shape)[0][1].split(",")
        return instruction.size * (int(axes[int(summed[1])]) if summed else 1)
    if re.search("potrf|[tT]riangular|cholesky", rest[:80] + instruction.kind):
        return (
            instruction.size
            * int(_ARRAY.findall(inside[instruction.operands[0]].shape)[0][1].split(",")[-1])
            / 2
        )
    size = sizes[0] if instruction.kind == "reduce" else instruction.size
    return ARITHMETIC.get(instruction.kind, 0) * size


def _count(axes: str) -> int:
    return math.prod(int(axis) for axis in axes.split(",") if axis)
