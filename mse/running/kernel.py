"""One compiled program that maps a function over any range of indices, on all devices.

Index k always sits in lane k % width of group k // width, and the groups are dealt to the devices
in turn. The range is an argument, so one compilation serves any count, and a group that lies
outside the range is never run.
"""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from mse.system.machine import usable_cores

Indexed = Callable[[PyTree, Int[Array, ""]], PyTree]

# One call's results are held on the devices, so these two bound a run's memory.
CALL_BYTES = 16 * 2**20
DEVICE_ITEMS = 4096

_compilers = ThreadPoolExecutor(min(4, usable_cores()), thread_name_prefix="compile")


@dataclasses.dataclass(frozen=True)
class Layout:
    """How indices are spread."""

    devices: tuple[Any, ...]
    width: int  # lanes vectorised at once; 1 is a plain loop
    most: int = DEVICE_ITEMS  # indices that one device need take in one call


class Kernel:
    """A function of one index, as a program for a range of them."""

    def __init__(self, function: Indexed, signature: "_Signature", layout: Layout) -> None:
        self.layout = layout
        mesh = Mesh(np.array(layout.devices), ("device",))
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self.program = jax.jit(
            jax.shard_map(
                functools.partial(self._on_device, function, signature),
                mesh=mesh,
                in_specs=PartitionSpec(),
                out_specs=PartitionSpec(None, "device"),
                check_vma=False,
            )
        )
        self.arguments = jax.tree.map(
            lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=self._everywhere),
            (signature.arrays, np.zeros(2, np.int32)),
        )

    def start_compiling(self) -> None:
        """Trace now, which holds Python's lock, and compile on another thread, which does not."""
        lowered = self.program.lower(*self.arguments)
        self._compiled: Future[Any] = _compilers.submit(lowered.compile)

    def bytes_needed(self) -> int:
        """Working memory on each device. Waits for the compiler."""
        needs = self._compiled.result().memory_analysis()
        if needs is None:
            return 0
        # Two calls are in flight at a time.
        return needs.argument_size_in_bytes + 2 * (
            needs.temp_size_in_bytes + needs.output_size_in_bytes
        )

    def place(self, shared: PyTree) -> list[Array]:
        """Copy the arrays that all indices share to every device."""
        return jax.device_put(jax.tree.leaves(eqx.filter(shared, eqx.is_array)), self._everywhere)

    def __call__(self, placed: list[Array], span: range) -> PyTree:
        """Results for indices that lie within `groups` groups on each device."""
        outputs = self._compiled.result()(placed, np.array([span.start, span.stop], np.int32))
        skipped = span.start % self.layout.width
        rounds = -(-(skipped + len(span)) // (self.layout.width * len(self.layout.devices)))

        def in_order(output: Array) -> np.ndarray:
            shards = sorted(output.addressable_shards, key=lambda shard: shard.index[1].start or 0)
            dealt = np.concatenate([np.asarray(shard.data)[:rounds] for shard in shards], axis=1)
            flat = dealt.reshape(rounds * dealt.shape[1], *dealt.shape[2:])
            return flat[skipped : skipped + len(span)]

        return eqx.combine(jax.tree.map(in_order, outputs), self._static_outputs)

    def _on_device(
        self, function: Indexed, signature: "_Signature", arrays: list[Array], ends: Int[Array, "2"]
    ) -> PyTree:
        width, n_devices = self.layout.width, len(self.layout.devices)
        shared = signature.filled(arrays)
        first, last = ends[0].astype(int), ends[1].astype(int) - 1

        def lane(index: Array) -> PyTree:
            outputs, self._static_outputs = eqx.partition(
                function(shared, index), eqx.is_array_like
            )
            return jax.tree.map(jnp.asarray, outputs)

        @jax.jit  # so that finding the shapes and the loop share one trace
        def group(number: Array) -> PyTree:
            if width == 1:
                return jax.tree.map(lambda output: output[None], lane(number))
            # A spare lane repeats a neighbour, so it never makes the group slower.
            return jax.vmap(lane)(jnp.clip(number * width + jnp.arange(width), first, last))

        def fill(turn: Array, held: PyTree) -> PyTree:
            return jax.tree.map(
                lambda buffer, new: jax.lax.dynamic_update_index_in_dim(buffer, new, turn, 0),
                held,
                group(own + turn * n_devices),
            )

        own = first // width + jax.lax.axis_index("device")
        shapes = jax.eval_shape(group, own)
        group_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        affordable = CALL_BYTES // min(n_devices, 8) // max(group_bytes, 1)
        self.groups = max(1, min(affordable, -(-self.layout.most // width)))
        empty = jax.tree.map(lambda like: jnp.zeros((self.groups, *like.shape), like.dtype), shapes)
        return jax.lax.fori_loop(0, (last // width - own) // n_devices + 1, fill, empty)


@dataclasses.dataclass(frozen=True)
class _Signature:
    """All of a pytree but its arrays' values."""

    structure: Any
    leaves: tuple[Any, ...]
    kinds: tuple[type, ...]  # True equals 1, but is not the same setting

    @classmethod
    def of(cls, tree: PyTree) -> "_Signature":
        values, structure = jax.tree.flatten(tree)
        leaves = tuple(
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
            for leaf in values
        )
        return cls(structure, leaves, tuple(map(type, leaves)))

    @property
    def arrays(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def filled(self, arrays: list[Array]) -> PyTree:
        values = iter(arrays)
        return self.structure.unflatten(
            next(values) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in self.leaves
        )


@functools.lru_cache(maxsize=128)
def _cached(function: Indexed, signature: _Signature, layout: Layout) -> Kernel:
    kernel = Kernel(function, signature, layout)
    kernel.start_compiling()
    return kernel


def kernel_for(function: Indexed, shared: PyTree, layout: Layout) -> Kernel:
    """The kernel for inputs of this structure, whatever their values."""
    return _cached(function, _Signature.of(shared), layout)
