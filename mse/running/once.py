"""One call of a function on a CPU, where compiling it would take far longer than running it.

It is played from a tape if it can be, and otherwise lightly compiled. Either is kept for reuse.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from estimators.inference.jaxprs import Closed
from estimators.inference.simplifying import simplified
from mse.running.batches import aligned_zeros, require_memory
from mse.running.clock import timing_batches, timing_compilation
from mse.running.kernel import Signature, make_room
from mse.running.programs import Executable, program_for
from mse.running.taped import machine
from mse.running.taped.recorder import MOST_ADDRESSES, MOST_INSTRUCTIONS, Tape, UnsuitedError
from mse.running.taped.recording import record, would_be_rounded
from mse.running.wide import one_lane
from mse.system.cache import remembered
from mse.system.compiler import LIGHT_OPTIONS, MACHINE_OPTIONS

# Each size of machine is compiled once, and a larger one takes longer to set going.
MEMORIES = 2**18, MOST_ADDRESSES
TAPE_SHAPE = MOST_INSTRUCTIONS, machine.COLUMNS

Call = Callable[[list[np.ndarray]], list[np.ndarray]]

_machines: dict[tuple[int, tuple[str, ...], Any], Executable] = {}


def once(function: Callable[..., PyTree], arguments: tuple[PyTree, ...], device: Any) -> PyTree:
    """`function(*arguments)`, with NumPy arrays for its arrays and numbers."""
    arrays = jax.tree.leaves(eqx.filter(arguments, eqx.is_array))
    may_tape = not any(map(would_be_rounded, arrays))
    call, skeleton, static = _prepared(function, Signature.of(arguments), device, may_tape)
    with timing_batches():
        outputs = call(arrays)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(skeleton), outputs), static)


@functools.lru_cache(maxsize=32)
def _prepared(
    function: Callable[..., PyTree], signature: Signature, device: Any, may_tape: bool
) -> tuple[Call, PyTree, PyTree]:
    description = "once", function, signature.plain
    trace = functools.cache(lambda: _traced(function, signature))

    def taped() -> tuple[Tape | None, PyTree, PyTree]:
        closed, skeleton, static = trace()
        try:
            return record(closed), skeleton, static
        except UnsuitedError:
            return None, skeleton, static

    with timing_compilation():
        tape, skeleton, static = remembered(description, taped)
    if tape is not None and may_tape:
        _machine(tape, device)  # now, so that it counts as compiling
        return functools.partial(_played, tape, device), skeleton, static

    def replay(*arrays: Array) -> list[Array]:
        return one_lane.replay(trace()[0], arrays)

    make_room()
    compiled = _compiled(description, replay, signature.arrays, device, LIGHT_OPTIONS)
    require_memory(compiled.bytes_needed, (device,))

    def call(arrays: list[np.ndarray]) -> list[np.ndarray]:
        return jax.device_get(compiled.call(*jax.device_put(arrays, device)))

    return call, skeleton, static


def _traced(function: Callable[..., PyTree], signature: Signature) -> tuple[Closed, PyTree, PyTree]:
    """The jaxpr, the tree of its results, and what else it returns."""
    static = None

    def on_arrays(arrays: list[Array]) -> PyTree:
        nonlocal static
        outputs, static = eqx.partition(function(*signature.filled(arrays)), eqx.is_array_like)
        return jax.tree.map(jnp.asarray, outputs)

    closed, shapes = jax.make_jaxpr(on_arrays, return_shape=True)(signature.arrays)
    return simplified(closed), jax.tree.map(lambda _: 0, shapes), static


def _compiled(
    description: Any, function: Callable[..., Any], inputs: list[Any], device: Any, options: Any
) -> Executable:
    def trace(name: str) -> tuple[jax.stages.Lowered, None]:
        def named(*arrays: Array) -> Any:
            return function(*arrays)

        named.__name__, there = name, jax.sharding.make_single_device_sharding(device)
        program = jax.jit(named, in_shardings=there, out_shardings=there, keep_unused=True)
        return program.lower(*inputs), None

    with timing_compilation():
        return program_for(description, trace, (device,), options).compiled()


def _machine(tape: Tape, device: Any) -> tuple[Executable, int]:
    """One that can play the tape, and the size of its memory. Any that is at hand will do."""
    for (size, rare, its_device), player in sorted(_machines.items(), key=lambda m: m[0][0]):
        if size >= tape.addresses and rare[: len(tape.rare)] == tape.rare and its_device == device:
            return player, size
    size = next(size for size in MEMORIES if size >= tape.addresses)
    _machines[size, tape.rare, device] = _built(size, tape.rare, device)
    return _machines[size, tape.rare, device], size


def _built(size: int, rare: tuple[str, ...], device: Any) -> Executable:
    like = jax.ShapeDtypeStruct
    inputs = [like((size,), float), like(TAPE_SHAPE, np.int32), like((), np.int32)]
    play = functools.partial(machine.play, rare)
    return _compiled((machine.play, size, rare), play, inputs, device, MACHINE_OPTIONS)


def _played(tape: Tape, device: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
    player, size = _machine(tape, device)
    memory, end = aligned_zeros((size,), float), len(tape.instructions)
    memory[tape.constants[0]] = tape.constants[1]
    memory[tape.inputs] = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    instructions = aligned_zeros(TAPE_SHAPE, np.int32)
    instructions[:end] = tape.instructions
    memory = np.asarray(player.call(memory, instructions, np.int32(end)))
    return [np.asarray(memory[addresses], dtype) for addresses, dtype in tape.outputs]
