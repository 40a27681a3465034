"""Means and positions among the marked rows of an array of fixed shape."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def masked_mean(
    values: ArrayLike, counted: ArrayLike, axis: int | None = None, empty: ArrayLike = jnp.nan
) -> Array:
    """The mean of the counted values, or `empty` where there are none."""
    count = jnp.sum(jnp.asarray(counted), axis)
    mean = jnp.sum(jnp.where(counted, values, 0.0), axis) / jnp.maximum(count, 1)
    return jnp.where(count > 0, mean, empty)


def latest_marked(marked: Array, none: ArrayLike = 0) -> Array:
    """For each row, the latest marked one up to it, or `none` before the first. By column."""
    rows = jnp.arange(len(marked)).reshape(-1, *[1] * (marked.ndim - 1))
    latest = jax.lax.cummax(jnp.where(marked, rows, -1))
    return jnp.where(latest < 0, none, latest)


def last_marked(marked: Array) -> Array:
    """The last marked row of each column, or 0 if it has none."""
    return latest_marked(marked)[-1]
