"""A block-banded Hessian, given as one small matrix for each step's window of states.

Eliminating the states from last to first leaves a Gaussian chain: given the states before it,
state t has mean -gain[t] @ earlier and covariance inverse[t]. Every use is then one scan.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.inference.linalg import eliminate, lower_root, times


class Factor(NamedTuple):
    """The factored Hessian."""

    inverse: Float[Array, "step state state"]
    gain: Float[Array, "step state earlier"]
    pivots: Float[Array, "step state"]

    @property
    def is_definite(self) -> Array:
        """False at a saddle, where the log determinant has no meaning."""
        return jnp.all(self.pivots > 0)

    @property
    def log_determinant(self) -> Array:
        """NaN unless the Hessian is positive definite."""
        return jnp.sum(jnp.log(self.pivots))


def windows(states: Float[Array, "step state"], order: int) -> Float[Array, "step lag state"]:
    """Each step's state after the `order` before it, with zeros before the first."""
    return jnp.stack(lagged(states, order), axis=1)


def lagged(series: Array, order: int) -> list[Array]:
    """The series as it stood `order` steps before, and so on to itself. Zeros come before it."""
    padded = jnp.pad(series, [(order, 0)] + [(0, 0)] * (series.ndim - 1))
    return [*(padded[lag : lag + len(series)] for lag in range(order)), series]


def factor(hessians: Float[Array, "step window window"], width: int) -> Factor:
    """Factor the sum of the windows' Hessians. `width` is the size of one step's state."""
    earlier = hessians.shape[1] - width
    if earlier == 0:
        pieces = jax.vmap(lambda hessian: eliminate(hessian, width))(hessians)
        return Factor(pieces.inverse, pieces.gain, pieces.pivots)

    def step(later: Array, hessian: Array) -> tuple[Array, Factor]:
        pieces = eliminate(hessian + jnp.pad(later, (width, 0)), width)
        return pieces.remainder, Factor(pieces.inverse, pieces.gain, pieces.pivots)

    return jax.lax.scan(step, jnp.zeros((earlier, earlier)), hessians, reverse=True)[1]


def solve(chain: Factor, vector: Float[Array, "step state"]) -> Float[Array, "step state"]:
    """The inverse Hessian times a vector."""
    width, earlier = chain.gain.shape[1:]

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, own = inputs
        window = jnp.pad(later, (width, 0))
        reduced = own + window[earlier:]
        return window[:earlier] - times(gain.T, reduced), reduced

    if earlier:
        _, vector = jax.lax.scan(step, jnp.zeros(earlier), (chain.gain, vector), reverse=True)
    return _propagate(chain, jax.vmap(times)(chain.inverse, vector))


def sample(chain: Factor, normal: Float[Array, "step state"]) -> Float[Array, "step state"]:
    """Turn standard normal draws into one whose covariance is the inverse Hessian."""
    return _propagate(chain, jax.vmap(times)(jax.vmap(lower_root)(chain.inverse), normal))


def window_covariances(chain: Factor) -> Float[Array, "step window window"]:
    """The blocks of the inverse Hessian that lie in the band."""
    width, earlier = chain.gain.shape[1:]
    if earlier == 0:
        return chain.inverse

    def step(before: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, gain = inputs
        cross = -times(gain, before)
        window = jnp.block([[before, cross.T], [cross, inverse - times(cross, gain.T)]])
        return window[width:, width:], window

    return jax.lax.scan(step, jnp.zeros((earlier, earlier)), (chain.inverse, chain.gain))[1]


def _propagate(chain: Factor, innovations: Array) -> Array:
    width, earlier = chain.gain.shape[1:]
    if earlier == 0:
        return innovations

    def step(before: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, innovation = inputs
        state = innovation - times(gain, before)
        return jnp.concatenate([before[width:], state]), state

    return jax.lax.scan(step, jnp.zeros(earlier), (chain.gain, innovations))[1]
