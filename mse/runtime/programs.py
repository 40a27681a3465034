"""Compiled programs, kept so that a later run need neither trace nor compile them.

A program is kept under a hash of its traced text and constants, which outlives edits to other code.
A second entry leads to it from a description of its inputs, and is what spares the tracing.
"""

import dataclasses
import functools
import re
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from estimators.inference.jax_internals import constants_of, drop_locations, unsaved_by_jax
from mse.runtime.clock import timing_compilation
from mse.runtime.hashing import inputs_hash
from mse.system import cache
from mse.system.machine import usable_cores

# Given a name for the program: it as JAX lowers it, and what else the tracing found out.
Trace = Callable[[str], tuple[jax.stages.Lowered, Any]]

LAYOUT = "2"  # of a kept program's entry, which outlives the code that wrote it

_compilers = ThreadPoolExecutor(min(4, usable_cores()), thread_name_prefix="compile")
_importing = threading.Lock()


class Executable(NamedTuple):
    """A program that is ready to run."""

    call: jax.stages.Compiled
    bytes_needed: int  # of working memory on each device; kept, as it is slow to work out


@dataclasses.dataclass(frozen=True)
class Program:
    """A program that may still be compiling on another thread, or be yet to load."""

    compiled: Callable[[], Executable]  # waits for it
    facts: Any


def program_for(
    description: Any, trace: Trace, devices: Sequence[Any], options: Mapping[str, Any]
) -> Program:
    """`description` holds all that decides what `trace` gives."""
    cards = [(unit.id, unit.device_kind, unit.client.platform_version) for unit in devices]
    target = repr((cards, sorted(options.items())))
    key = cache.key_of((description, target))
    with timing_compilation():
        if (entry := cache.read(key)) and (kept := cache.read(entry["program"])):
            return Program(functools.cache(lambda: _loaded(kept, devices)), entry["facts"])
    # What JAX's own cache hands back cannot be saved again, so a new name keeps it out of this.
    name = f"program_{uuid.uuid4().hex}"
    lowered, facts = trace(name)
    if devices[0].platform == "cpu":  # a card's profiler names its kernels by them
        drop_locations(lowered)
    text = lowered.as_text().replace(name, "")
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    calls_python = any("callback" in call for call in calls)
    pieces = LAYOUT, text, _constants_hash(lowered), target
    program_key = None if calls_python else cache.hashed(*map(str.encode, pieces))

    def compile_and_keep() -> Executable:
        if kept := cache.read(program_key):
            compiled = _loaded(kept, devices)
        else:
            with unsaved_by_jax():
                compiled = _measured(lowered.compile(dict(options) or None))
            if program_key and cache.folder():
                _keep(program_key, compiled, any("lapack" in call for call in calls))
        if program_key:
            cache.write(key, {"program": program_key, "facts": facts})
        return compiled

    return Program(_compilers.submit(compile_and_keep).result, facts)


def _constants_hash(lowered: jax.stages.Lowered) -> str:
    arrays = [x if isinstance(x, jax.Array) else np.asarray(x) for x in constants_of(lowered)]
    return inputs_hash(arrays, exact=True)


def _measured(compiled: jax.stages.Compiled) -> Executable:
    needs = compiled.memory_analysis()
    if needs is None:
        return Executable(compiled, 0)
    each_call = needs.temp_size_in_bytes + needs.output_size_in_bytes
    return Executable(compiled, needs.argument_size_in_bytes + 2 * each_call)  # two are in flight


def _keep(key: str, compiled: Executable, calls_lapack: bool) -> None:
    try:
        saved = serialize(compiled.call)
    except (ValueError, NotImplementedError, TypeError, jax.errors.JaxRuntimeError):
        return  # not every backend can save every program
    cache.write(key, {"saved": saved, "bytes": compiled.bytes_needed, "calls_lapack": calls_lapack})


@functools.cache
def _set_up_lapack() -> None:
    """JAX does so when it first lowers a call to it. A loaded program would crash without."""
    factor = jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))
    factor.trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def _loaded(kept: Mapping[str, Any], devices: Sequence[Any]) -> Executable:
    with timing_compilation():
        if kept["calls_lapack"]:
            with _importing:
                _set_up_lapack()
        saved, inputs, outputs = kept["saved"]
        call = deserialize_and_load(saved, inputs, outputs, devices[0].client, list(devices))
        return Executable(call, kept["bytes"])
