"""Negative log densities, with their constants."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

HALF_LOG_2PI = 0.5 * float(np.log(2 * np.pi))


class Residual(NamedTuple):
    """The arguments of `normal_nll`."""

    value: Array
    sd: ArrayLike
    counted: ArrayLike = True


def normal_nll(residual: ArrayLike, sd: ArrayLike, counted: ArrayLike = True) -> Array:
    """Element by element, and zero where not `counted`."""
    return jnp.where(counted, 0.5 * jnp.square(residual / sd) + jnp.log(sd) + HALF_LOG_2PI, 0.0)


def standardised(residuals: Iterable[tuple[Array, ArrayLike, ArrayLike]]) -> Array:
    """Residuals over their SDs in one vector, with 0 for those that do not count."""
    return jnp.concatenate(
        [jnp.ravel(jnp.where(counted, value / sd, 0.0)) for value, sd, counted in residuals]
    )
