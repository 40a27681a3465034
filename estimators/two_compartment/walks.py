"""The distributions that a step of log F may have, in units of the walk's standard deviation."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from estimators.inference.densities import normal_nll

Walk = Literal["normal", "fat_tailed", "zero_inflated"]

# A point mass at zero has no density for Laplace to expand, so a narrow normal stands in for it.
# Any narrower, and a share of 5% would give the joint density many modes.
SPIKE_SD = 1 / 3
T3_CONSTANT = float(np.log(np.pi * np.sqrt(3) / 2))


def walk_nll(walk: Walk, z: Array, share: Array | None) -> Array:
    """A normal, mixed with a `share` of Student's t on 3 degrees of freedom or of a spike."""
    if share is None:
        return normal_nll(z, 1.0)
    fat_tailed = walk == "fat_tailed"
    other = T3_CONSTANT + 2 * jnp.log1p(z**2 / 3) if fat_tailed else normal_nll(z, SPIKE_SD)
    return -jnp.logaddexp(jnp.log1p(-share) - normal_nll(z, 1.0), jnp.log(share) - other)


def walk_curvature(walk: Walk, z: Array, share: Array | None) -> Array:
    """The second derivative of `walk_nll`, which a mixture makes negative in places."""
    ones = jnp.ones_like(z)
    if share is None:
        return ones
    return jax.jvp(jax.grad(lambda z: jnp.sum(walk_nll(walk, z, share))), (z,), (ones,))[1]


def draw_steps(walk: Walk, key: PRNGKeyArray, shape: tuple[int, ...], share: Array | None) -> Array:
    """Steps by time and gear."""
    if share is None:
        return jax.random.normal(key, shape)
    normal_key, choice_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, (4, *shape))
    scale = jnp.mean(normal[1:] ** 2, axis=0) ** -0.5 if walk == "fat_tailed" else SPIKE_SD
    return normal[0] * jnp.where(jax.random.uniform(choice_key, shape) < share[None], scale, 1.0)
