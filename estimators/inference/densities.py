"""Negative log densities, with their constants."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

HALF_LOG_2PI = 0.5 * float(np.log(2 * np.pi))


def normal_nll(residual: ArrayLike, sd: ArrayLike, counted: ArrayLike = True) -> Array:
    """Element by element, and zero where not `counted`."""
    return jnp.where(counted, 0.5 * jnp.square(residual / sd) + jnp.log(sd) + HALF_LOG_2PI, 0.0)


def masked_mean(values: Array, counted: Array) -> Array:
    """The mean of the counted values; NaN if there are none."""
    return jnp.sum(jnp.where(counted, values, 0.0)) / jnp.sum(counted)
