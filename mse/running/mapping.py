"""Batches that are not replicates: stocks, folds, peels, restarts."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mse.running.batches import batches, joined, placement_for
from mse.running.kernel import DEVICE_ITEMS, Placement
from mse.running.once import once
from mse.running.progress import progress
from mse.running.run import Run
from mse.system.compiler import Effort
from operating_models.tracing import calling, traced

_run: contextvars.ContextVar[Run] = contextvars.ContextVar("run")


@contextlib.contextmanager
def on_devices_of(run: Run) -> Iterator[None]:
    """Make `map_batch` follow a run's `device`, `devices`, `width` and `progress`.

    What the lower layers have `computed` then goes through `call_once`.
    """
    token, call = _run.set(run), calling.set(call_once)
    try:
        yield
    finally:
        _run.reset(token)
        calling.reset(call)


def map_batch(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batch: PyTree,
    cpu_width: int = 16,
    *,
    effort: Effort = "full",
    name: str = "Computing",
) -> PyTree:
    """`function(shared, item)` for each item along the leading axis of `batch`'s arrays.

    Returns NumPy arrays. Under `jit` or `grad` it is a plain differentiable loop on one device.
    Less `effort` in compiling suits a batch that computes for less time than it compiles. `name`
    is shown while the user waits.
    """
    items, fixed = eqx.partition(batch, eqx.is_array)
    sizes = {len(leaf) for leaf in jax.tree.leaves(items)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(f"A batch needs one leading size above 0, and has {sorted(sizes)}.")
    (count,) = sizes
    run = _run.get(Run(progress=False))
    wide = placement_for(run, cpu_width, count)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((shared, items))):
        return _map_traced(function, shared, items, fixed, min(wide.width, count))
    devices = wide.devices[:count]
    each = -(-count // len(devices))
    placement = dataclasses.replace(
        wide,
        devices=devices,
        width=min(wide.width, each),
        most=min(each, DEVICE_ITEMS),
        effort=effort,
    )
    everything = (function, traced(shared), items, traced(fixed))
    results = []
    with progress(name, 0, count, run.progress) as advance:
        if _suits_once(placement, count):
            outputs = once(_item, (everything, np.array(0)), devices[0])
            advance(1)
            return jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, outputs)
        for span, outputs in batches(_item, everything, [range(count)], placement):
            results.append(outputs)
            advance(len(span))
    return joined(results)


def call_once(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` as NumPy arrays, with little compiling and none in later runs."""
    outputs = map_batch(_call, (function, arguments), np.zeros(1), cpu_width=1, effort="light")
    return jax.tree.map(lambda leaf: leaf[0] if eqx.is_array(leaf) else leaf, outputs)


def _suits_once(placement: Placement, count: int) -> bool:
    return placement.effort == "light" and count == 1 and placement.devices[0].platform == "cpu"


def _call(shared: PyTree, _: Array) -> PyTree:
    function, arguments = shared
    return function(*arguments)


def _item(everything: PyTree, index: Array) -> PyTree:
    function, shared, items, fixed = everything
    return function(shared, eqx.combine(jax.tree.map(lambda leaf: leaf[index], items), fixed))


def _map_traced(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: PyTree,
    fixed: PyTree,
    width: int,
) -> PyTree:
    # Padding to whole groups spares `lax.map` a second copy of the program for the remainder.
    count = len(jax.tree.leaves(items)[0])
    indices = jnp.minimum(jnp.arange(-(-count // width) * width), count - 1)
    everything = (function, shared, jax.tree.map(jnp.asarray, items), fixed)
    outputs = jax.lax.map(
        lambda index: _item(everything, index), indices, batch_size=width if width > 1 else None
    )
    return jax.tree.map(lambda output: output[:count], outputs)
