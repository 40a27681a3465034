"""Calls that differ only in their numbers, as a grid's models do, computed as one wide batch.

A few hundred replicates of each would leave a GPU all but idle.
"""

import itertools
from collections.abc import Generator, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mse.running.batches import Batch, batches, pieces, placement_for
from mse.running.kernel import Indexed, Signature
from mse.running.run import Run


class Queue:
    """The inputs that a task has said it will run, and a batch of them that is under way."""

    def __init__(self) -> None:
        self.waiting: list[PyTree] = []
        self._coming: list[PyTree] = []  # the inputs whose results the stream has next
        self._stream: Generator[Batch, None, None] | None = None

    def results(
        self, function: Indexed, shared: PyTree, run: Run, cpu_width: int
    ) -> Iterator[Batch] | None:
        """All the run's replicates for these inputs, or None if they are better run alone."""
        most = len(self.waiting) * run.replicates
        if len(self.waiting) < 2 or placement_for(run, cpu_width, most).tile is None:
            return None
        is_next = self._coming and _same(self._coming[0], shared)
        if not is_next and not self._start(function, shared, run, cpu_width):
            return None
        del self._coming[0]
        return self._next_call(run)

    def _start(self, function: Indexed, own: PyTree, run: Run, cpu_width: int) -> bool:
        self._coming, self._stream = [], None
        onward = list(itertools.dropwhile(lambda other: not _same(other, own), self.waiting))
        alike = list(itertools.takewhile(lambda x: Signature.of(x) == Signature.of(own), onward))
        count = len(alike) * run.replicates
        placement = placement_for(run, cpu_width, count)
        is_full = run.replicates >= placement.width * len(placement.devices)
        if len(alike) < 2 or placement.tile is None or is_full:
            return False
        differs = jax.tree.map(_differ, *alike)
        varying, fixed = zip(*(eqx.partition(inputs, differs) for inputs in alike), strict=True)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *varying)
        everything = function, stacked, fixed[0], np.array([run.first_replicate, run.replicates])
        self._stream = batches(_in_turn, everything, [range(count)], placement, run.replicates)
        self._coming = alike
        return True

    def _next_call(self, run: Run) -> Iterator[Batch]:
        assert self._stream is not None
        start = run.span.start
        while start < run.span.stop:
            span, outputs = next(self._stream)
            yield from pieces(range(start, start + len(span)), outputs, run.chunk)
            start += len(span)
        if not self._coming:
            self._stream.close()


def _same(first: PyTree, other: PyTree) -> bool:
    is_alike = Signature.of(first) == Signature.of(other)
    return is_alike and not any(jax.tree.leaves(jax.tree.map(_differ, first, other)))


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
