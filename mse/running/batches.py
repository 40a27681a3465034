"""Feeding a kernel: its width, the size of each call, and keeping the devices busy."""

import collections
import itertools
import logging
import math
import operator
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from mse.running.backend import devices_for, memory_of
from mse.running.clock import timing_batches
from mse.running.kernel import Indexed, Kernel, Placement, kernel_for
from mse.running.run import Run
from mse.running.wide import fused
from mse.system.compiler import Effort
from mse.system.limits import require_room
from operating_models.errors import InputError

GPU_WIDTHS = (256, 65_536)
# A GPU's tile is about the size at which a kernel takes as long to run as to launch.
GPU_TILE, CPU_TILE = 4096, 32
TILES_IN_BATCH = 16
ALIGNMENT = 64  # bytes; XLA copies an input that does not start on a multiple

Batch = tuple[range, PyTree]

log = logging.getLogger("mse")
# With two calls in flight the devices work on while the caller tabulates and writes.
_callers = ThreadPoolExecutor(2, thread_name_prefix="batch")


def placement_for(run: Run, cpu_width: int, count: int, *, effort: Effort = "full") -> Placement:
    """Narrow on a CPU, where a wide batch leaves the cache. On a GPU, as wide as the count."""
    devices = devices_for(run, count)
    if devices[0].platform != "cpu":
        return gpu_placement(devices, count, run.width, fuses=fused.works_on(devices[0]))
    if run.width is None:
        return Placement(devices, cpu_width, effort=effort)
    return Placement(devices, run.width, effort=effort, tile=min(run.width, CPU_TILE))


def gpu_placement(
    devices: tuple[Any, ...], count: int, width: int | None = None, *, fuses: bool = True
) -> Placement:
    """A power of two, so that runs of about the same size share a program."""
    each = -(-count // len(devices))
    width = width or int(np.clip(1 << (each - 1).bit_length(), *GPU_WIDTHS))
    return Placement(devices, width, tile=gpu_tile(width), fuses=fuses)


def gpu_tile(width: int) -> int:
    """Wider in a wide batch, which spreads a launch's cost and still keeps each tile full."""
    return min(width, max(GPU_TILE, width // TILES_IN_BATCH))


def pace(elapsed: float) -> float:
    """Seconds between results: few enough to lose little when killed.

    Devices wait for each other only at the end of a call, so slow fits even out in a long one.
    """
    return float(np.clip(elapsed / 4, 3.0, 20.0))


def batches(
    function: Indexed,
    shared: PyTree,
    spans: Sequence[range],
    placement: Placement,
    cut: int | None = None,
) -> Generator[Batch, None, None]:
    """Results for `spans`, in order, in batches that never cross a multiple of `cut`."""
    left = list(spans)
    while left:
        try:
            kernel = _fitting_kernel(function, shared, placement)
            placement = kernel.placement
            with timing_batches():
                for span, outputs in _pipeline(kernel, kernel.place(shared), left, cut):
                    left = _beyond(left, span.stop)
                    yield span, outputs
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if placement.width == 1:
                raise InputError(
                    f"One replicate does not fit in the device's memory: {error}"
                ) from error
            placement = placement.narrowed(1)
            log.warning("Out of memory; carrying on with width=%d.", placement.width)


def joined(outputs: Sequence[PyTree]) -> PyTree:
    """Consecutive batches as one, laid out so that a CPU's devices can read it without a copy."""

    def join(*leaves: np.ndarray) -> np.ndarray:
        first = leaves[0]
        if not isinstance(first, np.ndarray):
            return first
        shape = sum(map(len, leaves)), *first.shape[1:]
        return np.concatenate(leaves, out=aligned_zeros(shape, first.dtype))

    return outputs[0] if len(outputs) == 1 else jax.tree.map(join, *outputs)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def require_memory(needed: int, devices: tuple[Any, ...]) -> None:
    """For work that cannot be made narrower."""
    remedy = "Use fewer years, ages, fleets or seasons, or fewer devices."
    require_room("One replicate", needed, memory_of(devices), "memory on each device", remedy)


def _fitting_kernel(function: Indexed, shared: PyTree, placement: Placement) -> Kernel:
    """The kernel, at the width asked for or at the widest that the free memory allows."""
    while True:
        kernel = kernel_for(function, shared, placement)
        needed, free = kernel.bytes_needed(), memory_of(placement.devices)
        if placement.width == 1:
            require_memory(needed, placement.devices)
        if needed <= free:
            return kernel
        placement = placement.narrowed(int(needed / max(free, 1)).bit_length())


def _pipeline(
    kernel: Kernel, placed: PyTree, left: list[range], cut: int | None
) -> Iterator[Batch]:
    width = kernel.placement.width
    per_round = width * len(kernel.placement.devices)
    flying: collections.deque[tuple[range, Future[PyTree]]] = collections.deque()
    start, done, rounds = time.monotonic(), 0, 1

    def launch() -> None:
        nonlocal left
        while left and len(flying) < 2:
            first = left[0].start
            base = first - first % width
            # A call ends with the round that holds the next cut, so no group is run twice.
            most = -(-(first - first % cut + cut - base) // per_round) if cut else rounds
            span = range(first, min(left[0].stop, base + min(rounds, most) * per_round))
            flying.append((span, _callers.submit(kernel, placed, span)))
            left = _beyond(left, span.stop)

    launch()
    while flying:
        span, future = flying.popleft()
        outputs = future.result()
        done += len(span)
        elapsed = max(time.monotonic() - start, 1e-6)
        rounds = int(np.clip(done / elapsed * pace(elapsed) / per_round, 1, kernel.groups))
        launch()
        yield from pieces(span, outputs, cut)


def pieces(span: range, outputs: PyTree, cut: int | None) -> Iterator[Batch]:
    """A batch, cut at each multiple of `cut`."""
    cuts = range(span.start - span.start % cut + cut, span.stop, cut) if cut else ()
    arrays, rest = eqx.partition(outputs, eqx.is_array)
    for start, stop in itertools.pairwise([span.start, *cuts, span.stop]):
        rows = operator.itemgetter(slice(start - span.start, stop - span.start))
        yield range(start, stop), eqx.combine(jax.tree.map(rows, arrays), rest)


def _beyond(spans: list[range], reached: int) -> list[range]:
    return [range(max(span.start, reached), span.stop) for span in spans if span.stop > reached]
