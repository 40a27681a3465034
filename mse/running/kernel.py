"""One compiled program that maps a function over any range of indices, on all devices.

Index k always sits in lane k % width of group k // width, and the groups are dealt to the devices
in turn. The range is an argument, so one compilation serves any count, and a group that lies
outside the range is never run.
"""

import dataclasses
import functools
import gc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from mse.running.programs import program_for
from mse.running.wide.lanes import map_lanes
from mse.system.cache import remembered
from mse.system.compiler import OPTIONS, Effort
from mse.system.machine import share_of_mappings_used

Indexed = Callable[[PyTree, Int[Array, ""]], PyTree]

# One call's results are held on the devices, so these two bound a run's memory.
CALL_BYTES = 16 * 2**20
DEVICE_ITEMS = 4096
MOST_MAPPINGS = 0.6  # of those that the system allows


@dataclasses.dataclass(frozen=True)
class Placement:
    """How indices are spread."""

    devices: tuple[Any, ...]
    width: int  # lanes vectorised at once; 1 is a plain loop
    most: int = DEVICE_ITEMS  # indices that one device need take in one call
    effort: Effort = "full"  # less is compiled sooner, to slower code
    tile: int | None = None  # lanes that a pool of fits runs at a time; None keeps them in step
    fuses: bool = False  # whether a small loop is one GPU kernel

    @property
    def options(self) -> dict[str, Any]:
        """The compiler's."""
        return OPTIONS[self.effort] if self.devices[0].platform == "cpu" else {}

    def narrowed(self, halvings: int) -> "Placement":
        """The same with fewer lanes, to save memory."""
        tile = self.tile and max(1, self.tile >> halvings)
        return dataclasses.replace(self, width=max(1, self.width >> halvings), tile=tile)


class Kernel:
    """A function of one index, as a program for a range of them."""

    def __init__(self, function: Indexed, signature: "Signature", placement: Placement) -> None:
        self.placement, self._function, self._signature = placement, function, signature
        self._structure: Any  # of the outputs, once it is traced
        self._mesh = Mesh(np.array(placement.devices), ("device",))
        self._everywhere = NamedSharding(self._mesh, PartitionSpec())

    def traced(self, name: str = "kernel") -> jax.stages.Traced:
        """The program, for any backend. Its outputs are flat, so that it is simple to keep."""

        def on_device(arrays: list[Array], ends: Int[Array, "2"]) -> list[Array]:
            outputs, self._structure = jax.tree.flatten(self._on_device(arrays, ends))
            return outputs

        on_device.__name__ = name
        specs: dict[str, Any] = {
            "in_specs": PartitionSpec(),
            "out_specs": PartitionSpec(None, "device"),
        }
        program = jax.shard_map(on_device, mesh=self._mesh, check_vma=False, **specs)
        arguments = jax.tree.map(
            lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=self._everywhere),
            (self._signature.arrays, np.zeros(2, np.int32)),
        )
        # With unused inputs left out, the text would not say which of them a kept program reads.
        return jax.jit(program, keep_unused=True).trace(*arguments)

    def start_compiling(self) -> None:
        """Trace now, which holds Python's lock, and compile on another thread, which does not."""

        def trace(name: str) -> tuple[jax.stages.Lowered, Any]:
            lowered = self.traced(name).lower()
            # A tree can be saved, where the structure of an Equinox module cannot.
            skeleton = self._structure.unflatten([0] * self._structure.num_leaves)
            return lowered, (self.groups, skeleton, self._static_outputs)

        placement = self.placement
        sizes = placement.width, placement.most, placement.tile, placement.fuses
        description = self._function, self._signature.plain, sizes
        program = program_for(description, trace, placement.devices, placement.options)
        self._compiled = program.compiled
        self.groups, skeleton, self._static_outputs = program.facts
        self._structure = jax.tree.structure(skeleton)

    def bytes_needed(self) -> int:
        """Working memory on each device. Waits for the compiler."""
        return self._compiled().bytes_needed

    def place(self, shared: PyTree) -> list[Array]:
        """Copy the arrays that all indices share to every device."""
        return jax.device_put(jax.tree.leaves(eqx.filter(shared, eqx.is_array)), self._everywhere)

    def __call__(self, placed: list[Array], span: range) -> PyTree:
        """Results for indices that lie within `groups` groups on each device."""
        outputs = self._compiled().call(placed, np.array([span.start, span.stop], np.int32))
        skipped = span.start % self.placement.width
        rounds = -(-(skipped + len(span)) // (self.placement.width * len(self.placement.devices)))

        def in_order(output: Array) -> np.ndarray:
            shards = sorted(output.addressable_shards, key=lambda shard: shard.index[1].start or 0)
            each = [np.asarray(shard.data)[:rounds] for shard in shards]
            dealt = np.concatenate(each, axis=1) if len(each) > 1 else each[0]
            flat = dealt.reshape(rounds * dealt.shape[1], *dealt.shape[2:])
            return flat[skipped : skipped + len(span)]

        return eqx.combine(
            jax.tree.unflatten(self._structure, map(in_order, outputs)), self._static_outputs
        )

    def _on_device(self, arrays: list[Array], ends: Int[Array, "2"]) -> PyTree:
        width, n_devices = self.placement.width, len(self.placement.devices)
        shared = self._signature.filled(arrays)
        first, last = ends[0].astype(int), ends[1].astype(int) - 1

        def lane(index: Array) -> PyTree:
            outputs, self._static_outputs = eqx.partition(
                self._function(shared, index), eqx.is_array_like
            )
            return jax.tree.map(jnp.asarray, outputs)

        @jax.jit  # so that finding the shapes and the loop share one trace
        def group(number: Array) -> PyTree:
            # A spare lane repeats a neighbour, so it never makes the group slower.
            lanes = number * width + jnp.arange(width)
            indices, tile = jnp.clip(lanes, first, last), self.placement.tile
            return map_lanes(lane, indices, lanes == indices, tile, self.placement.fuses)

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
        self.groups = max(1, min(affordable, -(-self.placement.most // width)))
        empty = jax.tree.map(lambda like: jnp.zeros((self.groups, *like.shape), like.dtype), shapes)
        return jax.lax.fori_loop(0, (last // width - own) // n_devices + 1, fill, empty)


@dataclasses.dataclass(frozen=True)
class Signature:
    """All of a pytree but its arrays' values."""

    structure: Any
    leaves: tuple[Any, ...]
    kinds: tuple[type, ...]  # True equals 1, but is not the same setting

    @classmethod
    def of(cls, tree: PyTree) -> "Signature":
        values, structure = jax.tree.flatten(tree)
        leaves = tuple(
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
            for leaf in values
        )
        return cls(structure, leaves, tuple(map(type, leaves)))

    @property
    def arrays(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    @property
    def plain(self) -> Any:
        """The same as values that can be hashed in any process."""
        leaves = [
            (leaf.shape, str(leaf.dtype)) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
            for leaf in self.leaves
        ]
        return self.structure, leaves

    def filled(self, arrays: list[Array]) -> PyTree:
        values = iter(arrays)
        return self.structure.unflatten(
            next(values) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in self.leaves
        )


def make_room() -> None:
    """Let go of all compiled programs if many more would end the process. Most are kept on disk."""
    if share_of_mappings_used() > MOST_MAPPINGS:
        _cached.cache_clear()
        jax.clear_caches()
        gc.collect()


@functools.lru_cache(maxsize=128)
def _cached(function: Indexed, signature: Signature, placement: Placement) -> Kernel:
    make_room()
    kernel = Kernel(function, signature, placement)
    kernel.start_compiling()
    return kernel


def kernel_for(function: Indexed, shared: PyTree, placement: Placement) -> Kernel:
    """The kernel for inputs of this structure, whatever their values."""
    return _cached(function, Signature.of(shared), placement)


def from_shapes(function: Callable[..., Any], *inputs: PyTree) -> Any:
    """`eqx.filter_eval_shape`, remembered between runs. A fault is raised each time."""
    description = function, Signature.of(inputs).plain
    return remembered(description, lambda: eqx.filter_eval_shape(function, *inputs))
