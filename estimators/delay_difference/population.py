"""The population under given parameters, with log(B / B0) as its state.

Years before the first are unfished, so their state is 0 and nothing is removed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.delay_difference.data import Removals
from estimators.estimator import Params
from estimators.inference.banded import windows
from operating_models.equations.delay_difference import Deriso

LEAST_ESCAPEMENT, SOFTNESS = 0.01, 0.02


class Year(NamedTuple):
    """One year's account, in shares of B0."""

    biomass: Array
    recruits: Array
    deviate: Array


class Population(NamedTuple):
    """Everything that moves biomass from one year to the next."""

    dynamics: Deriso
    b0: Array
    q: Array
    lag: int

    @classmethod
    def of(cls, params: Params, lag: int) -> "Population":
        """From the estimator's parameters."""
        dynamics = Deriso(params["steepness"], params["survival"], params["rho"])
        return cls(dynamics, params["b0"], params["q"], lag)

    @property
    def order(self) -> int:
        """How many earlier years a year depends on."""
        return max(2, self.lag)

    def escapement(self, biomass: Array, removals: Removals) -> Array:
        """The share left after fishing. A catch too large for the stock is smoothly cut short."""
        left = 1 - removals.catch / (self.b0 * biomass) - LEAST_ESCAPEMENT
        by_catch = LEAST_ESCAPEMENT + SOFTNESS * jax.nn.softplus(left / SOFTNESS)
        return jnp.where(removals.by_effort, jnp.exp(-self.q * removals.effort), by_catch)

    def expected(self, biomass: Float[Array, " lag"], escaped: Array) -> tuple[Array, Array]:
        """The next year's biomass carried over, and its recruitment before the deviate."""
        return self.dynamics.carried_over(biomass, escaped), self.dynamics.recruits(
            biomass[-self.lag]
        )

    def year(self, window: Float[Array, " lag"], removals: Removals) -> Year:
        """The newest year of a window of states, with the recruitment that it implies."""
        biomass = jnp.exp(window)
        escaped = biomass * self.escapement(biomass, removals)
        carried, expected = self.expected(biomass[:-1], escaped[:-1])
        recruits = biomass[-1] - carried
        return Year(biomass[-1], recruits, jnp.log(recruits / expected))

    def years(self, states: Float[Array, "year 1"], removals: Removals) -> Year:
        """Every year's account."""
        return jax.vmap(self.year)(windows(states, self.order)[..., 0], self.lagged(removals))

    def lagged(self, removals: Removals) -> Removals:
        """Removals in the layout of the windows of states."""
        return jax.tree.map(lambda by_year: windows(by_year[:, None], self.order)[..., 0], removals)

    def project(self, deviates: Float[Array, " year"], removals: Removals) -> Array:
        """The states that recruitment deviates lead to."""

        def step(lags: tuple[Array, Array], inputs: tuple[Array, Removals]) -> tuple[tuple, Array]:
            multiplier, removal = inputs
            carried, expected = self.expected(*lags)
            biomass = carried + expected * multiplier
            escaped = biomass * self.escapement(biomass, removal)
            return (jnp.append(lags[0][1:], biomass), jnp.append(lags[1][1:], escaped)), biomass

        unfished = (jnp.ones(self.order), jnp.ones(self.order))
        return jnp.log(jax.lax.scan(step, unfished, (jnp.exp(deviates), removals))[1])[:, None]
