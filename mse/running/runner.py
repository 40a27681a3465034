"""The one runner: replicates in chunks, over all devices, each chunk kept as it finishes."""

import time
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from mse.running.batches import Batch, batches, joined, pace, placement_for
from mse.running.fingerprints import inputs_hash
from mse.running.kernel import CALL_BYTES, DEVICE_ITEMS, kernel_for
from mse.running.parts import Chunk, Parts, Rows, as_arrow, in_memory
from mse.running.progress import progress
from mse.running.run import Run
from mse.running.store import MemoryStore
from mse.running.together import queue_of
from mse.system.compiler import Effort
from mse.system.limits import require_room
from mse.system.machine import free_memory
from operating_models.keys import replicate_key
from operating_models.tracing import traced

Program = Callable[[PyTree, PRNGKeyArray, Int[Array, ""]], PyTree]
Tabulate = Callable[[PyTree, np.ndarray], Mapping[str, Rows]]

# A chunk is held as batches, as one array, as a DataFrame, as an Arrow table and as a file.
CHUNK_COPIES = 5


def run_replicates(
    program: Program,
    inputs: PyTree,
    tabulate: Tabulate,
    run: Run,
    *,
    name: str = "",
    cpu_width: int = 16,
    effort: Effort = "full",
    summarise: Callable[[Chunk], None] | None = None,
) -> Parts:
    """Run `program(inputs, key, replicate)` for each replicate that the run does not yet hold.

    `tabulate(outputs, replicates)` turns a chunk's NumPy arrays, which have a leading replicate
    axis, into tables that each have a `replicate` column. Calls add to tables of the same name.
    Less `effort` in compiling suits work that computes for less time than it compiles.
    `summarise` gets every chunk in order: while it is in memory, unless the run was resumed.
    """
    store = run.store or MemoryStore()
    name, shared = store.settled((name, _shared(program, inputs, run)))
    missing = store.begin(inputs_hash((name, shared)), run.span)
    left, is_fresh = sum(map(len, missing)), missing == [run.span]
    if left:
        with progress(name, run.replicates - left, run.replicates, run.progress) as advance:
            computed = None
            if is_fresh:
                computed = queue_of(store).results(_replicate, shared, run, cpu_width)
            if computed is None:
                placement = placement_for(run, cpu_width, run.replicates, effort=effort)
                computed = batches(_replicate, shared, missing, placement, run.chunk)
            for span, outputs in _chunks(computed, missing, run.chunk, advance):
                found = tabulate(outputs, np.arange(span.start, span.stop))
                tables = {table: as_arrow(rows) for table, rows in found.items()}
                store.add(span, tables, left)
                left -= len(span)
                if summarise and is_fresh:
                    summarise(in_memory(span, tables))
                    store.let_go()
    chunks = store.parts.calls[-1]
    if summarise and not is_fresh:
        for chunk in chunks:
            summarise(chunk)
    return Parts((chunks,))


def compile_ahead(
    program: Program, inputs: PyTree, run: Run, *, cpu_width: int = 16, effort: Effort = "full"
) -> None:
    """Start compiling, on another core, what a later `run_replicates` will need.

    On a GPU, inputs that are announced here and differ only in their numbers share one batch.
    """
    if run.store is None or run.store.computes:
        shared = _shared(program, inputs, run)
        kernel_for(_replicate, shared, placement_for(run, cpu_width, run.replicates, effort=effort))
        if run.store is not None:
            queue_of(run.store).announce(shared, run)


def _shared(program: Program, inputs: PyTree, run: Run) -> PyTree:
    return program, traced(inputs), np.asarray(run.seed)


def _replicate(shared: PyTree, replicate: Array) -> PyTree:
    program, inputs, seed = shared
    return program(inputs, replicate_key(seed, replicate), replicate)


def _chunks(
    computed: Iterator[Batch],
    spans: list[range],
    chunk: int | None,
    advance: Callable[[int], None],
) -> Iterator[Batch]:
    """Gather batches up to each multiple of `chunk`, or else for a few seconds."""
    ends = {span.stop for span in spans}
    held: list[PyTree] = []
    began = written = time.monotonic()
    count = 0
    for span, outputs in computed:
        advance(len(span))
        held.append(outputs)
        count += len(span)
        each = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(outputs)) / len(span)
        now = time.monotonic()
        if chunk is None:
            large = count >= DEVICE_ITEMS or count * each >= CALL_BYTES / 2
            due = large or now - written >= pace(now - began)
        else:
            due = span.stop % chunk == 0
            if len(held) == 1:
                size = min(chunk, max(ends) - span.start)
                needed = CHUNK_COPIES * each * size
                what = f"A chunk of {size:,} replicates"
                require_room(what, needed, free_memory(), "memory", "Lower `chunk`.")
        if due or span.stop in ends:
            whole, held = joined(held), []
            yield range(span.stop - count, span.stop), whole
            count, written = 0, now
