"""The one small compiled loop that plays any tape.

Its memory is a vector of floats, which also hold flags and integers. An instruction applies one
operation to a few lanes, whose operands may lie anywhere, and writes them side by side. It may
repeat for the next few lanes, with each operand a fixed stride further on.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

LANES = 8
# An instruction's columns. Two are the addresses of shifts, for indexing: one is added to where the
# first operand is read, and one to where the result is written. A jump needs its flag to be zero.
OPERATION, RESULT, READ_SHIFT, WRITE_SHIFT, JUMP, FLAG, REPEATS, STRIDES = range(8)
OPERANDS = STRIDES + 3
COLUMNS = OPERANDS + 3 * LANES

State = tuple[Array, Array]  # the memory, and the position on the tape
Operation = Callable[[Array, Array, Array], Array]


def _unary(function: Callable[[Array], Array]) -> Operation:
    return lambda a, _b, _c: function(a).astype(float)


def _binary(function: Callable[[Array, Array], Array]) -> Operation:
    return lambda a, b, _: function(a, b).astype(float)


def _named(kind: Callable[..., Operation], names: str) -> dict[str, Operation]:
    return {name: kind(getattr(lax, name)) for name in names.split()}


COMMON = {
    "copy": _unary(lambda a: a),
    "select": lambda flag, chosen, otherwise: jnp.where(flag != 0, chosen, otherwise),
    "update": lambda old, new, flag: jnp.where(flag != 0, new, old),
    "int32": _unary(lambda a: a.astype(np.int32)),
    "int64": _unary(lambda a: a.astype(np.int64)),
    "round_even": _unary(jnp.round),
    **_named(_binary, "add sub mul div rem max min pow eq ne lt le"),
    **_named(_unary, "neg abs sign floor sqrt exp expm1 log log1p logistic erf erfc"),
}
# These take long to compile, so a machine has only those that its tape needs.
RARE = _named(_unary, "lgamma digamma tanh atanh sin cos ceil")


def play(
    rare: Sequence[str],
    memory: Float[Array, " address"],
    tape: Int[Array, "instruction column"],
    end: Int[Array, ""],
) -> Float[Array, " address"]:
    """The memory once the tape, whose last instruction is a jump, has reached `end`.

    Operations are numbered as `COMMON` and then `rare`.
    """
    operations = [*COMMON.values(), *(RARE[name] for name in rare)]
    branches = [lambda operands, apply=apply: apply(*operands) for apply in operations]

    def instruction(state: State) -> State:
        memory, position = state
        row = _at(tape, position)
        read, write = (_at(memory, row[at]).astype(np.int32) for at in (READ_SHIFT, WRITE_SHIFT))

        def repeat(count: Array, memory: Array) -> Array:
            result = lax.switch(row[OPERATION], branches, _operands(memory, row, count, read))
            start = row[RESULT] + write + count * LANES
            return lax.dynamic_update_slice(memory, result, (start,), allow_negative_indices=False)

        return lax.fori_loop(np.int32(0), row[REPEATS], repeat, memory), position + 1

    # Between jumps the next instruction does not depend on any value, so the processor runs ahead.
    def to_next_jump(state: State) -> State:
        memory, position = lax.while_loop(lambda s: _at(tape, s[1])[JUMP] < 0, instruction, state)
        row = _at(tape, position)
        return memory, jnp.where(_at(memory, row[FLAG]) == 0, row[JUMP], position + 1)

    return lax.while_loop(lambda state: state[1] < end, to_next_jump, (memory, 0 * end))[0]


def _operands(memory: Array, row: Array, count: Array, shift: Array) -> list[Array]:
    """One by one: XLA counts a gather as reading all memory, and then makes no single kernel."""
    moves = [count * row[STRIDES + k] + (0 if k else shift) for k in range(3)]
    addresses = jnp.unstack(row[OPERANDS:])
    return [
        jnp.stack([_at(memory, addresses[k * LANES + lane] + move) for lane in range(LANES)])
        for k, move in enumerate(moves)
    ]


def _at(array: Array, position: Array) -> Array:
    return lax.dynamic_index_in_dim(array, position, keepdims=False, allow_negative_indices=False)
