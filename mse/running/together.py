"""Calls that differ only in their numbers, as a grid's or a sweep's do, computed as one wide batch.

A few hundred replicates of each would leave a GPU all but idle.
"""

import contextlib
import contextvars
import itertools
import weakref
from collections.abc import Generator, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mse.running.backend import FEWEST_FOR_GPU
from mse.running.batches import Batch, batches, pieces, placement_for
from mse.running.clock import timing_batches
from mse.running.fingerprints import inputs_hash
from mse.running.kernel import Indexed, Signature
from mse.running.run import Run
from mse.running.store import MemoryStore, Store

Kind = tuple[Signature, range]  # calls of one kind can share a batch


class _Stream(NamedTuple):
    coming: list[str]  # the hashes of the inputs whose results it has next
    batches: Generator[Batch, None, None]


class Queue:
    """The inputs that tasks have said they will run, and the batches of them that are under way."""

    def __init__(self) -> None:
        self._waiting: dict[Kind, dict[str, PyTree]] = {}
        self._streams: dict[Kind, _Stream] = {}

    def announce(self, shared: PyTree, run: Run) -> None:
        """Say that all the run's replicates will be wanted for these inputs."""
        if is_wide(run):
            alike = self._waiting.setdefault((Signature.of(shared), run.span), {})
            alike[inputs_hash(shared, exact=True)] = shared

    def results(
        self, function: Indexed, shared: PyTree, run: Run, cpu_width: int
    ) -> Iterator[Batch] | None:
        """All the run's replicates for these inputs, or None if they are better run alone."""
        kind = Signature.of(shared), run.span
        if len(waiting := self._waiting.get(kind, {})) < 2:
            return None
        # It is put back once this call has taken all its own, so a fault leaves none for the next.
        own, stream = inputs_hash(shared, exact=True), self._streams.pop(kind, None)
        if stream is None or stream.coming[0] != own:
            onward = dict(itertools.dropwhile(lambda item: item[0] != own, waiting.items()))
            stream = _started(function, onward, run, cpu_width)
        return stream and self._next_call(kind, stream, run)

    def _next_call(self, kind: Kind, stream: _Stream, run: Run) -> Iterator[Batch]:
        start = run.span.start
        with timing_batches():
            while start < run.span.stop:
                span, outputs = next(stream.batches)
                yield from pieces(range(start, start + len(span)), outputs, run.chunk)
                start += len(span)
        if stream.coming[1:]:
            self._streams[kind] = stream._replace(coming=stream.coming[1:])
        else:
            stream.batches.close()


class RehearsedError(Exception):
    """A task has announced its work, and come to its first replicates."""


class Rehearsal(MemoryStore):
    """A store that stops its task there."""

    def settled(self, inputs: PyTree) -> PyTree:
        raise RehearsedError


_own_queues: weakref.WeakKeyDictionary[Store, Queue] = weakref.WeakKeyDictionary()
_common_queue: contextvars.ContextVar[Queue] = contextvars.ContextVar("common_queue")


def queue_of(store: Store) -> Queue:
    """That of the task which keeps its chunks there."""
    return _common_queue.get(None) or _own_queues.setdefault(store, Queue())


@contextlib.contextmanager
def one_queue() -> Iterator[None]:
    """The tasks inside share their batches."""
    token = _common_queue.set(Queue())
    try:
        yield
    finally:
        _common_queue.reset(token)


def is_wide(run: Run) -> bool:
    """Whether a large enough batch of this run would be a wide one."""
    return placement_for(run, 1, FEWEST_FOR_GPU).tile is not None


def _started(
    function: Indexed, alike: dict[str, PyTree], run: Run, cpu_width: int
) -> _Stream | None:
    count = len(alike) * run.replicates
    placement = placement_for(run, cpu_width, count)
    is_full = run.replicates >= placement.width * len(placement.devices)
    if len(alike) < 2 or placement.tile is None or is_full:
        return None
    differs = jax.tree.map(_differ, *alike.values())
    varying, fixed = zip(*(eqx.partition(x, differs) for x in alike.values()), strict=True)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *varying)
    everything = function, stacked, fixed[0], np.array([run.first_replicate, run.replicates])
    computed = batches(_in_turn, everything, [range(count)], placement, run.replicates)
    return _Stream(list(alike), computed)


def _differ(*leaves: PyTree) -> bool:
    if not eqx.is_array(leaves[0]):
        return False
    if jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
        leaves = tuple(map(jax.random.key_data, leaves))
    return len({np.asarray(leaf).tobytes() for leaf in leaves}) > 1


def _in_turn(everything: PyTree, index: Array) -> PyTree:
    function, stacked, fixed, (first, count) = everything
    own = jax.tree.map(lambda leaves: leaves[index // count], stacked)
    return function(eqx.combine(own, fixed), first + index % count)
