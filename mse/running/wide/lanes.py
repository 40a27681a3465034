"""`vmap` for a wide batch."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Bool, PyTree

from mse.running.wide import fused, jaxprs
from mse.running.wide.blocks import Blocks, is_uneven
from mse.running.wide.pool import Pool


def map_lanes(
    function: Callable[[Array], PyTree],
    indices: Array,
    wanted: Bool[Array, " lane"],
    tile: int,
    fuses: bool,
) -> PyTree:
    """`function` of each index, in a pool if it has uneven loops.

    With `fuses`, small loops become single kernels on a GPU.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(indices[0])
    apply = fused.apply if fuses else jaxprs.bind
    if any(map(is_uneven, closed.jaxpr.eqns)):
        outputs = Pool(Blocks(closed, apply), min(tile, len(indices))).run(indices, wanted)
    else:
        outputs = jax.vmap(lambda index: jaxprs.replay(closed, [index], apply))(indices)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
