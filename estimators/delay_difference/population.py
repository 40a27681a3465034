"""The population under given parameters, with B / B0 as its state.

Years before the first are at equilibrium. Exponentials and logarithms are most of a fit's time, so
the state is not logged and whatever depends on the parameters alone is worked out once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.delay_difference.data import Removals
from estimators.estimator import Params
from estimators.inference.banded import lagged
from operating_models.dynamics.delay_difference import Deriso, Lagged

# A catch is taken in full up to this share of the biomass, and then cut short, ever more.
FULL_TAKE, GREATEST_TAKE = 0.8, 0.99


@functools.partial(jax.custom_jvp, nondiff_argnums=[0])
def _untaken(order: int, asked: Array) -> Array:
    """The share of the biomass that is asked for and not taken, or a derivative of that.

    They are written out, as automatic ones would be a third of the whole fit's program.
    """
    room = GREATEST_TAKE - FULL_TAKE
    excess = jnp.maximum(asked - FULL_TAKE, 0.0) * (1 / room)
    taken = jax.lax.rsqrt(jnp.sqrt(1 + excess**4))  # of the excess
    match order:
        case 0:
            return room * excess * (1 - taken)
        case 1:
            return 1 - taken**5
        case 2:
            return 5 / room * excess**3 * taken**9
        case _:
            return 15 / room**2 * excess**2 * taken**9 * (3 * taken**4 - 2)


@_untaken.defjvp
def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if order == 3:
        return jax.jvp(functools.partial(_untaken.fun, order), primals, tangents)
    return _untaken(order, *primals), _untaken(order + 1, *primals) * tangents[0]


class Harvest(NamedTuple):
    """Removals under given parameters. One of `rate` and `catch` is 0 in each year."""

    rate: Float[Array, " year"]  # share of the biomass
    catch: Float[Array, " year"]  # share of B0
    has_begun: Bool[Array, " year"]

    def asked(self, biomass: Array) -> Array:
        """The catch, as a share of the biomass."""
        return self.catch * (1 / biomass)

    def exploitation(self, biomass: Array) -> Array:
        """The share of the biomass that is taken."""
        return self.rate + self.asked(biomass) - self.shortfall(biomass)

    def escaped(self, biomass: Array) -> Array:
        """The biomass that is left."""
        return biomass * (1 - self.exploitation(biomass))

    def mean_biomass(self, biomass: Array) -> Array:
        """Over the year's fishing: the yield over F."""
        taken = jnp.maximum(self.exploitation(biomass), 1e-9)
        return -biomass * taken / jnp.log1p(-taken)

    def shortfall(self, biomass: Array) -> Array:
        """The catch that is not taken, as a share of the biomass.

        It sets in with four continuous derivatives, since Laplace's gradient needs three.
        """
        return _untaken(0, self.asked(biomass))

    def shortfall_slopes(self, biomass: Array) -> tuple[Array, Array]:
        """Its slope and curvature by the biomass."""
        asked, per_biomass = self.asked(biomass), 1 / biomass
        first, second = asked * _untaken(1, asked), asked * asked * _untaken(2, asked)
        return -first * per_biomass, (second + 2 * first) * (per_biomass * per_biomass)

    def escaped_slopes(self, biomass: Array) -> tuple[Array, Array]:
        """The same for `escaped`."""
        asked = self.asked(biomass)
        slope = 1 - self.rate + _untaken(0, asked) - asked * _untaken(1, asked)
        return slope, asked * asked * _untaken(2, asked) * (1 / biomass)


class Year(NamedTuple):
    """One year's account, in shares of B0."""

    biomass: Array
    recruits: Array
    deviate: Array


class Population(NamedTuple):
    """Everything that moves biomass from one year to the next."""

    dynamics: Deriso
    b0: Array
    q: ArrayLike  # of the effort
    initial_depletion: Array | None  # None is unfished
    lag: int

    @classmethod
    def of(cls, params: Params, lag: int, spawns_after_catch: bool = False) -> "Population":
        """From the estimator's parameters."""
        productivity = params["steepness"], params["survival"], params["rho"]
        dynamics = Deriso(*productivity, spawns_after_catch)
        q, initial_depletion = params.get("q", 0.0), params.get("initial_depletion")
        return cls(dynamics, params["b0"], q, initial_depletion, lag)

    @property
    def order(self) -> int:
        """How many earlier years a year depends on."""
        return max(2, self.lag)

    def fishing(self, removals: Removals) -> Harvest:
        """By year."""
        catch, effort, by_effort = removals
        return Harvest(
            jnp.where(by_effort, -jnp.expm1(-effort * self.q), 0.0),
            jnp.where(by_effort, 0.0, catch / self.b0),
            jnp.ones_like(by_effort),
        )

    def before_record(self) -> tuple[Array, Array]:
        """The biomass in the years before the first, and the share of it that escaped."""
        if self.initial_depletion is None:
            return jnp.ones(()), jnp.ones(())
        return self.initial_depletion, self.dynamics.escapement_at(self.initial_depletion)

    def lagged(self, removals: Removals) -> list[Harvest]:
        """One for each place in the windows of states."""
        columns = (lagged(by_year, self.order) for by_year in self.fishing(removals))
        earlier = 1 - self.before_record()[1]
        return [
            Harvest(jnp.where(has_begun, rate, earlier), catch, has_begun)
            for rate, catch, has_begun in zip(*columns, strict=True)
        ]

    def biomasses(self, window: Lagged, fishing: list[Harvest]) -> list[Array]:
        """A window's states, with the equilibrium in the years before the first."""
        earlier = 1.0 if self.initial_depletion is None else self.initial_depletion
        return [jnp.where(fishing[k].has_begun, b, earlier) for k, b in enumerate(window)]

    def expected(self, biomass: list[Array], escaped: list[Array]) -> tuple[Array, Array]:
        """The next year's biomass carried over, and its recruitment before the deviate."""
        recruits = self.dynamics.recruits(biomass[-self.lag], escaped[-self.lag])
        return self.dynamics.carried_over(biomass, escaped), recruits

    def year(self, window: Lagged, fishing: list[Harvest]) -> Year:
        """The newest year of a window of states, with the recruitment that it implies."""
        *earlier, biomass = self.biomasses(window, fishing)
        escaped = [fishing[k].escaped(one) for k, one in enumerate(earlier)]
        carried, expected = self.expected(earlier, escaped)
        recruits = biomass - carried
        return Year(biomass, recruits, jnp.log(recruits / expected))

    def years(self, states: Float[Array, "year 1"], removals: Removals) -> Year:
        """Every year's account."""
        return jax.vmap(self.year)(lagged(states[:, 0], self.order), self.lagged(removals))

    def project(self, deviates: Float[Array, " year"], removals: Removals) -> Array:
        """The states that recruitment deviates lead to."""

        def step(lags: tuple[list, list], inputs: tuple[Array, Harvest]) -> tuple[tuple, Array]:
            multiplier, fishing = inputs
            carried, expected = self.expected(*lags)
            biomass = carried + expected * multiplier
            return ([*lags[0][1:], biomass], [*lags[1][1:], fishing.escaped(biomass)]), biomass

        biomass, escapement = self.before_record()
        first = ([biomass] * self.order, [biomass * escapement] * self.order)
        return jax.lax.scan(step, first, (jnp.exp(deviates), self.fishing(removals)))[1][:, None]
