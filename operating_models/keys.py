"""Random keys addressed by stream and time, so that no draw depends on any other."""

import zlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray


def replicate_key(seed: ArrayLike, replicate: ArrayLike) -> PRNGKeyArray:
    """The root of all of one replicate's draws."""
    return jax.random.fold_in(jax.random.key(seed), replicate)


def stream(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    """The key of one named kind of draw. A new stream leaves the others as they were."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


def yearly(key: PRNGKeyArray, years: Int[Array, " year"]) -> PRNGKeyArray:
    """One key for each year, the same whatever the horizon."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(years))
