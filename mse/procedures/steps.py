"""Shapes that are given as a list of corners."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from operating_models.errors import InputError

ROUNDING = 1e-12  # a value on a step's edge is on that step, whichever way its last digit falls


def step_function(x: Array, edges: Sequence[ArrayLike], levels: Sequence[ArrayLike]) -> Array:
    """The level of the last edge at or below `x`, or else the first level. NaN stays NaN."""
    passed = jnp.searchsorted(jnp.asarray(edges), x * (1 + ROUNDING), "right", method="compare_all")
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.asarray(levels)[jnp.maximum(passed - 1, 0)])


def require_corners(key: str, places: Sequence[float], levels: Sequence[float]) -> None:
    """Refuse corners that are too few, unpaired or out of order."""
    if len(places) != len(levels) or len(levels) < 2:
        raise InputError(
            f"{key} has {len(places)} values and levels has {len(levels)}. "
            f"Give two or more {key}, and one level for each."
        )
    if any(left >= right for left, right in itertools.pairwise(places)):
        raise InputError(f"{key} is {list(places)}; the values must increase.")
