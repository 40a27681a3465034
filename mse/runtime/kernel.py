"""One compiled program that maps a function over any range of indices, on all devices.

Index k always sits in lane k % width of group k // width, and the groups are dealt to the devices
in turn. The range is an argument, so one compilation serves any count, and a group that lies
outside the range is never run.
"""

import collections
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

from estimators.inference.jaxprs import Closed
from estimators.inference.simplifying import rewriting
from mse.runtime.backend import lowered_for
from mse.runtime.programs import program_for
from mse.runtime.wide.lanes import map_lanes, plain_map
from mse.system.cache import remembered
from mse.system.compiler import LEVEL, OPTIONS, OptLevel
from mse.system.machine import share_of_mappings_used

Indexed = Callable[[PyTree, Int[Array, ""]], PyTree]

# One call's results are held on the devices, so these two bound a run's memory.
CALL_BYTES = 16 * 2**20
DEVICE_ITEMS = 4096
MOST_MAPPINGS = 0.6  # of those that the system allows

# Part of the key of every trace that is kept in memory, JAX's and ours. See own_code.py.
generation = jax.make_user_context(0)


@dataclasses.dataclass(frozen=True)
class Placement:
    """How indices are spread."""

    devices: tuple[Any, ...]
    width: int  # lanes vectorised at once; 1 is a plain loop
    most: int = DEVICE_ITEMS  # indices that one device need take in one call
    opt_level: OptLevel = "full"  # less is compiled sooner, to slower code
    tile: int | None = None  # lanes that a pool of fits runs at a time; None keeps them in step
    fuses: bool = False  # whether a small loop is one GPU kernel
    rewrites: bool = True  # without, the function is left as JAX traced it, under `jax.vmap`

    @property
    def options(self) -> dict[str, Any]:
        """The compiler's. JAX's own setting for no optimising stands."""
        if self.devices[0].platform != "cpu":
            return {}
        is_off = jax.config.values["jax_disable_most_optimizations"]
        return OPTIONS[self.opt_level] | ({LEVEL: 0} if is_off else {})

    def narrowed(self, halvings: int) -> "Placement":
        """The same with fewer lanes, to save memory."""
        tile = self.tile and max(1, self.tile >> halvings)
        return dataclasses.replace(self, width=max(1, self.width >> halvings), tile=tile)


class Lane:
    """A function of one index. JAX keeps its trace, for its workload and for every width."""

    def __init__(self, function: Indexed, signature: "Signature") -> None:
        self._signature = signature
        self.static_outputs: PyTree  # once it is traced

        def lane(arrays: list[Array], index: Array) -> PyTree:
            found = function(signature.filled(arrays), index)
            outputs, self.static_outputs = eqx.partition(found, eqx.is_array_like)
            return jax.tree.map(jnp.asarray, outputs)

        self.call = jax.jit(lane)

    def jaxpr(self, devices: tuple[Any, ...]) -> Closed:
        """As a kernel on these devices sees it."""

        def jaxpr(arrays: list[Array], ends: Int[Array, "2"]) -> Closed:
            return jax.make_jaxpr(self.call)(arrays, ends[0].astype(int))

        return _seen_on(devices, jaxpr, self._signature)


class Kernel:
    """A function of one index, as a program for a range of them."""

    def __init__(self, function: Indexed, signature: "Signature", placement: Placement) -> None:
        self.placement, self._function, self._signature = placement, function, signature
        self._lane = lane_for(function, signature)
        self._rows: PyTree  # once it is traced: each output's place among the stacks' rows
        self._everywhere = _everywhere(placement.devices)

    def traced(self, name: str = "kernel") -> jax.stages.Traced:
        """The program, for any backend. Its outputs are a list, so that it is simple to keep."""

        def on_device(arrays: list[Array], ends: Int[Array, "2"]) -> list[Array]:
            return self._on_device(arrays, ends)

        on_device.__name__ = name
        with rewriting(self.placement.rewrites):
            return _traced_on(self.placement.devices, on_device, self._signature)

    def start_compiling(self) -> None:
        """Trace now, which holds Python's lock, and compile on another thread, which does not."""

        def trace(name: str) -> tuple[jax.stages.Lowered, Any]:
            lowered = lowered_for(self.placement.devices[0], self.traced(name))
            return lowered, (self.groups, self._rows, self._lane.static_outputs)

        placement = self.placement
        sizes = placement.width, placement.most, placement.tile, placement.fuses, placement.rewrites
        description = self._function, self._signature.plain, sizes
        program = program_for(description, trace, placement.devices, placement.options)
        self._compiled = program.compiled
        self.groups, self._rows, self._static_outputs = program.facts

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

        def in_order(stack: Array) -> np.ndarray:
            shards = sorted(stack.addressable_shards, key=lambda shard: shard.index[2].start or 0)
            each = [np.asarray(shard.data)[:, :rounds] for shard in shards]
            dealt = np.concatenate(each, axis=2) if len(each) > 1 else each[0]
            flat = dealt.reshape(len(dealt), rounds * dealt.shape[2], *dealt.shape[3:])
            return flat[:, skipped : skipped + len(span)]

        rows = [row for stack in outputs for row in in_order(stack)]
        return eqx.combine(jax.tree.map(rows.__getitem__, self._rows), self._static_outputs)

    def _stacks(self, arrays: list[Array], index: Array) -> list[Array]:
        """One index's outputs, stacked by shape: each array kept costs three kernels to compile."""
        outputs, structure = jax.tree.flatten(self._lane.call(arrays, index))
        kinds = collections.defaultdict(list)
        for at, output in enumerate(outputs):
            kinds[output.shape, output.dtype].append(at)
        order = [at for kind in kinds.values() for at in kind]
        self._rows = jax.tree.unflatten(structure, np.argsort(order).tolist())
        return [jnp.stack([outputs[at] for at in kind]) for kind in kinds.values()]

    def _on_device(self, arrays: list[Array], ends: Int[Array, "2"]) -> list[Array]:
        """Stacks, whose axes are the output, the group and the lane."""
        width, n_devices = self.placement.width, len(self.placement.devices)
        first, last = ends[0].astype(int), ends[1].astype(int) - 1
        lane = functools.partial(self._stacks, arrays)

        @jax.jit  # so that finding the shapes and the loop share one trace
        def group(number: Array) -> PyTree:
            # A spare lane repeats a neighbour, so it never makes the group slower.
            lanes = number * width + jnp.arange(width)
            indices, tile = jnp.clip(lanes, first, last), self.placement.tile
            if not self.placement.rewrites:
                return plain_map(lane, indices)
            return map_lanes(lane, indices, lanes == indices, tile, self.placement.fuses)

        def stacks(number: Array) -> list[Array]:
            return [stack.swapaxes(0, 1)[:, None] for stack in group(number)]

        def fill(turn: Array, held: list[Array]) -> list[Array]:
            pairs = zip(held, stacks(own + turn * n_devices), strict=True)
            return [jax.lax.dynamic_update_slice_in_dim(*pair, turn, 1) for pair in pairs]

        own = first // width + jax.lax.axis_index("device")
        shapes = jax.eval_shape(stacks, own)
        group_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in shapes)
        affordable = CALL_BYTES // min(n_devices, 8) // max(group_bytes, 1)
        self.groups = max(1, min(affordable, -(-self.placement.most // width)))
        if self.groups == n_devices == 1:  # a loop around it would only take longer to compile
            return stacks(own)
        empty = [jnp.zeros((x.shape[0], self.groups, *x.shape[2:]), x.dtype) for x in shapes]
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


def _everywhere(devices: tuple[Any, ...]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("device",)), PartitionSpec())


def _traced_on(
    devices: tuple[Any, ...], on_device: Callable[..., list[Array]], signature: Signature
) -> jax.stages.Traced:
    """`on_device(arrays, ends)`, as each device runs it."""
    everywhere = _everywhere(devices)
    specs: dict[str, Any] = {
        "in_specs": PartitionSpec(),
        "out_specs": PartitionSpec(None, None, "device"),
    }
    program = jax.shard_map(on_device, mesh=everywhere.mesh, check_vma=False, **specs)
    arguments = jax.tree.map(
        lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=everywhere),
        (signature.arrays, np.zeros(2, np.int32)),
    )
    # With unused inputs left out, the text would not say which of them a kept program reads.
    return jax.jit(program, keep_unused=True).trace(*arguments)


def _seen_on(devices: tuple[Any, ...], look: Callable[..., Any], signature: Signature) -> Any:
    """What `look(arrays, ends)` finds out while it is traced there."""
    found = []

    def on_device(*arguments: Any) -> list[Array]:
        found.append(look(*arguments))
        return []

    _traced_on(devices, on_device, signature)
    return found[0]


def lane_for(function: Indexed, signature: Signature) -> Lane:
    """The same one for as long as its trace may be used again."""
    return _lane(function, signature, generation.value)


@functools.lru_cache(maxsize=32)
def _lane(function: Indexed, signature: Signature, _generation: int) -> Lane:
    return Lane(function, signature)


def make_room() -> None:
    """Let go of all compiled programs if many more would end the process. Most are kept on disk."""
    if share_of_mappings_used() > MOST_MAPPINGS:
        _cached.cache_clear()
        _lane.cache_clear()
        jax.clear_caches()
        gc.collect()


@functools.lru_cache(maxsize=128)
def _cached(
    function: Indexed, signature: Signature, placement: Placement, _generation: int
) -> Kernel:
    make_room()
    kernel = Kernel(function, signature, placement)
    kernel.start_compiling()
    return kernel


def kernel_for(function: Indexed, shared: PyTree, placement: Placement) -> Kernel:
    """The kernel for inputs of this structure, whatever their values."""
    return _cached(function, Signature.of(shared), placement, generation.value)


def from_shapes(function: Callable[..., Any], *inputs: PyTree) -> Any:
    """`eqx.filter_eval_shape`, remembered between runs. A fault is raised each time."""
    signature = Signature.of(inputs)

    def shapes(arrays: list[Array], _: Array) -> Any:
        return eqx.filter_eval_shape(function, *signature.filled(arrays))

    def work() -> Any:
        # As a kernel would see it, so that what is `traced_once` here is not traced again there.
        found = _seen_on(tuple(jax.local_devices()), shapes, signature)
        return jax.tree.map(_unplaced, found)

    return remembered((function, signature.plain), work)


def _unplaced(leaf: Any) -> Any:
    is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_shape else leaf
