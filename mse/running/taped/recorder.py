"""Writing a tape. A value is a NumPy array of addresses, so rearranging it takes no instruction."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mse.running.taped import machine
from mse.running.taped.machine import COLUMNS, COMMON, LANES, OPERANDS

Addresses = np.ndarray
# Beyond these a function is better compiled: a fit with many indices plays for seconds.
MOST_INSTRUCTIONS, MOST_ADDRESSES = 2**16, 2**21
MOST_RECORDED = 2**19  # instructions, before those that repeat are merged
SLAB = 1024  # instructions that stay in the processor's cache


class UnsuitedError(Exception):
    """The function is too large for a tape, or has an operation that the machine lacks."""


class Tape(NamedTuple):
    """A function as the machine plays it."""

    instructions: np.ndarray
    addresses: int  # how many it needs
    rare: tuple[str, ...]
    constants: tuple[Addresses, np.ndarray]
    inputs: Addresses
    outputs: list[tuple[Addresses, np.dtype]]


class Recorder:
    """Hands out addresses, each for one value, and collects instructions."""

    def __init__(self) -> None:
        self.position = self._used = 0
        self._rows = np.zeros((MOST_RECORDED, COLUMNS), np.int32)  # the address of zero is 0
        self._operations = {name: number for number, name in enumerate(COMMON)}
        self._constants: dict[bytes, Addresses] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def tape(self, inputs: Addresses, outputs: list[tuple[Addresses, np.dtype]]) -> Tape:
        """All that has been recorded."""
        self.jump(self.position + 1)
        rows = _merged(self._rows[: self.position])
        if len(rows) > MOST_INSTRUCTIONS:
            raise UnsuitedError("too many instructions")
        values = np.frombuffer(b"".join(self._constants))
        constants = flat(list(self._constants.values())), values
        return Tape(
            rows, self._used, tuple(self._operations)[len(COMMON) :], constants, inputs, outputs
        )

    def fresh(self, *shape: int) -> Addresses:
        """Unused addresses, in order, and with room after them for a write's spare lanes."""
        first, size = self._used, math.prod(shape)
        self._used += size + -size % LANES
        if self._used > MOST_ADDRESSES:
            raise UnsuitedError("too many values")
        return np.arange(first, first + size, dtype=np.int32).reshape(shape)

    def constant(self, value: Any) -> Addresses:
        """Where these numbers lie from the start."""
        array = np.asarray(value, float)
        if (key := array.tobytes()) not in self._constants:
            self._constants[key] = self.fresh(array.size)
        return self._constants[key].reshape(array.shape)

    def do(self, operation: str, *operands: Addresses) -> Addresses:
        """The result of an operation, element by element, with NumPy's broadcasting."""
        shape = np.broadcast(*operands).shape
        if shape:  # along an axis where every operand repeats, once is enough
            operands = tuple(map(_unrepeated, operands))
        result = self.fresh(*np.broadcast(*operands).shape)
        self.write(result, operation, *operands)
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def fold(self, operation: str, values: Addresses, empty: float) -> Addresses:
        """Reduce the last axis, by halves."""
        if not values.shape[-1]:
            return np.broadcast_to(self.constant(empty), values.shape[:-1])
        while half := values.shape[-1] // 2:
            paired = self.do(operation, values[..., :half], values[..., half : 2 * half])
            values = np.concatenate([paired, values[..., 2 * half :]], axis=-1)
        return values[..., 0]

    def write(
        self,
        result: Addresses,
        operation: str,
        *operands: Addresses,
        read_shift: Addresses | None = None,
        write_shift: Addresses | None = None,
    ) -> None:
        """Record an operation whose `result` is in order. Spare lanes overwrite what follows it.

        With shifts it need be so only along its last axis, and each row has a shift of its own.
        """
        is_shifted = read_shift is not None or write_shift is not None
        size = result.shape[-1] if is_shifted else result.size
        n_rows, each = result.size // max(size, 1), -(-size // LANES)
        rows = self._append(n_rows * each).reshape(n_rows, each, COLUMNS)
        rows[..., machine.OPERATION] = self._operations.setdefault(operation, len(self._operations))
        rows[..., machine.RESULT] = result.reshape(n_rows, size)[:, ::LANES]
        for column, shift in (machine.READ_SHIFT, read_shift), (machine.WRITE_SHIFT, write_shift):
            if shift is not None:
                rows[..., column] = shift.reshape(-1, 1)
        lanes = np.zeros((n_rows, each * LANES), np.int32)
        for first, operand in zip(range(OPERANDS, COLUMNS, LANES), operands, strict=False):
            if operand.ndim and operand.shape != result.shape:
                operand = np.broadcast_to(operand, result.shape)
            lanes[:, :size] = operand.reshape(n_rows, size) if operand.ndim else operand
            rows[..., first : first + LANES] = lanes.reshape(n_rows, each, LANES)

    def in_order(self, values: Addresses) -> Addresses:
        """The same values at consecutive addresses, which is what a shift can index."""
        return values if is_in_order(values) else self.copied(values)

    def copied(self, values: Addresses) -> Addresses:
        """The same values at fresh addresses."""
        result = self.fresh(*values.shape)
        self.write(result, "copy", values)
        return result

    def replace(self, held: Addresses, values: Addresses) -> None:
        """Overwrite addresses that are in order, with values that may lie among them."""
        if held.size and ((values >= held[0]) & (values <= held[-1]) & (values != held)).any():
            values = self.copied(values)
        self.write(held, "copy", values)

    def jump(self, position: int) -> None:
        """Whatever the values."""
        self._append(1)[0, machine.JUMP] = position

    @contextlib.contextmanager
    def only_if(self, flag: Addresses) -> Iterator[None]:
        """What is recorded within is skipped where the flag is zero."""
        (jump,) = self._append(1)
        yield
        jump[machine.FLAG], jump[machine.JUMP] = flag, self.position

    def _append(self, count: int) -> np.ndarray:
        self.position += count
        if self.position > MOST_RECORDED:
            raise UnsuitedError("too many instructions")
        rows = self._rows[self.position - count : self.position]
        rows[:, machine.JUMP] = -1
        return rows


def _merged(rows: np.ndarray) -> np.ndarray:
    """With one instruction for each run of them that moves on by even strides."""
    strides, is_jump = np.diff(rows[:, OPERANDS::LANES], axis=0), rows[:, machine.JUMP] >= 0
    slabs = (rows[first : first + SLAB + 1] for first in range(0, len(rows), SLAB))
    follows = np.concatenate([_moves_evenly(np.diff(slab, axis=0)) for slab in slabs])
    follows[1:] &= ~follows[:-1] | (strides[1:] == strides[:-1]).all(axis=1)
    is_first = np.concatenate([[True], ~follows, [True]])
    is_first[rows[is_jump, machine.JUMP]] = True
    firsts = np.flatnonzero(is_first)
    rows[:-1, machine.STRIDES : OPERANDS] = strides
    rows[is_jump, machine.JUMP] = np.searchsorted(firsts, rows[is_jump, machine.JUMP])
    merged = rows[firsts[:-1]]
    merged[:, machine.REPEATS] = np.diff(firsts)
    return merged


def _moves_evenly(change: np.ndarray) -> np.ndarray:
    even = np.zeros_like(change)
    even[:, machine.RESULT] = LANES
    even[:, OPERANDS:] = change[:, OPERANDS::LANES].repeat(LANES, axis=1)
    return (change == even).all(axis=1)


def is_in_order(values: Addresses) -> bool:
    """Whether they are consecutive."""
    return bool((np.diff(values.ravel()) == 1).all())


def flat(values: Sequence[Addresses]) -> Addresses:
    """End to end."""
    return np.concatenate([np.zeros(0, np.int32), *(one.ravel() for one in values)])


def shaped(values: Addresses, shapes: Sequence[tuple[int, ...]]) -> list[Addresses]:
    """The last axis cut into pieces of these shapes: the inverse of `flat`."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [
        values[..., first:last].reshape((*values.shape[:-1], *shape))
        for first, last, shape in zip(ends, ends[1:], shapes, strict=False)
    ]


def _unrepeated(values: Addresses) -> Addresses:
    if all(values.strides):
        return values
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]
