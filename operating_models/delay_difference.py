"""The delay-difference model as a truth: one fleet, a catch rate and perhaps a recruit index."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from operating_models.equations.delay_difference import LARGEST_F, Deriso, catch_rate
from operating_models.observations import Fleet, Observations
from operating_models.stock import FleetF, ReferencePoints, Stock, Truth

FLEETS = (Fleet("all", index_unit="tonnes"),)


class Lags(NamedTuple):
    """The latest years as shares of B0, newest last. Row 0 is fished; row 1 never was."""

    biomass: Float[Array, "2 lag"]
    escaped: Float[Array, "2 lag"]


class DelayDifferenceStock(Stock):
    """Catches are reported without error; the indices have lognormal error."""

    dynamics: Deriso
    b0: Array
    q: Array
    sigma_obs: Array
    sigma_proc: Array
    mean_deviate: Array  # 0 where the curve gives median recruitment
    recruit_q: Array | None
    sigma_recruit_index: Array | None
    last_f: Array
    lag: int = eqx.field(static=True)
    first_year: int = eqx.field(static=True)

    @property
    def recent_f(self) -> FleetF:
        return self.last_f.reshape(1, 1)

    @property
    def max_f(self) -> ArrayLike:
        return LARGEST_F

    def unfished(self) -> Lags:
        """The state before the first year."""
        ones = jnp.ones((2, max(2, self.lag)))
        return Lags(ones, ones)

    def noise(self, key: PRNGKeyArray) -> Float[Array, " 3"]:
        """Standard normals for recruitment, the catch rate and the recruit index."""
        return jax.random.normal(key, (3,))

    def overall_f(self, year: ArrayLike, f: FleetF) -> Array:
        return jnp.sum(f)

    def catch_at(self, state: Lags, year: ArrayLike, f: FleetF, noise: Array) -> Array:
        return -self.b0 * self._start_of_year(state, noise)[0][0] * jnp.expm1(-f)

    def advance(
        self, state: Lags, year: ArrayLike, f: FleetF, noise: Array
    ) -> tuple[Lags, Truth, Observations]:
        shares, recruit_shares = self._start_of_year(state, noise)
        total_f = self.overall_f(year, f)
        escaped = shares * jnp.stack([jnp.exp(-total_f), jnp.ones(())])
        biomass, recruits = self.b0 * shares[0], self.b0 * recruit_shares[0]
        catch = self.catch_at(state, year, f, noise)
        truth = Truth(biomass, biomass, recruits, self.b0 * shares[1], total_f, f, catch)
        recruit_index = None
        if self.recruit_q is not None and self.sigma_recruit_index is not None:
            recruit_index = self.recruit_q * recruits * jnp.exp(self.sigma_recruit_index * noise[2])
        row = Observations(
            in_record=jnp.asarray(True),
            catch=catch,
            index=(catch_rate(biomass, total_f, self.q) * jnp.exp(self.sigma_obs * noise[1]))[None],
            recruit_index=recruit_index,
            first_year=self.first_year,
            fleets=FLEETS,
        )
        following = Lags(
            jnp.column_stack([state.biomass[:, 1:], shares]),
            jnp.column_stack([state.escaped[:, 1:], escaped]),
        )
        return following, truth, row

    def reference_points(self, year: ArrayLike, f: FleetF) -> ReferencePoints:
        f_msy = self.dynamics.f_msy()
        b_msy = self.b0 * self.dynamics.equilibrium(f_msy)
        msy = self.b0 * self.dynamics.equilibrium_yield(f_msy)
        return ReferencePoints(self.b0, self.b0, msy, b_msy, b_msy, f_msy)

    def _start_of_year(self, state: Lags, noise: Array) -> tuple[Array, Array]:
        deviate = self.mean_deviate + self.sigma_proc * noise[0]
        recruits = self.dynamics.recruits(state.biomass[:, -self.lag]) * jnp.exp(deviate)
        return jax.vmap(self.dynamics.carried_over)(*state) + recruits, recruits
