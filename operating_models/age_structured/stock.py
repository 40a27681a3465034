"""One replicate of an age-structured stock, built from arrays."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from operating_models.age_structured import equilibrium
from operating_models.age_structured.equilibrium import Recruitment
from operating_models.age_structured.sampling import Sampling, Scene
from operating_models.age_structured.schedules import Numbers, Schedules
from operating_models.age_structured.trials import Trials
from operating_models.equations.baranov import aged
from operating_models.equations.recruitment import TINY, lognormal, next_deviate
from operating_models.errors import InputError
from operating_models.keys import stream
from operating_models.observations import Observations
from operating_models.stock import FleetF, ReferencePoints, Stock, Truth


class Population(eqx.Module):
    """The fish at the start of a year, recruits included."""

    numbers: Numbers
    spawners: Float[Array, " first_age"]  # SSB of the years whose young have yet to recruit


class State(eqx.Module):
    """All that one year hands to the next."""

    fished: Population
    unfished: Population  # with the same deviates and no catch
    deviate: Float[Array, ""]  # of this year's recruits, with variance 1
    index_deviate: Float[Array, " fleet"]  # of last year's indices
    anchor: Float[Array, " fleet"]  # abundance before a trial of hyperstability began


class AgeStructuredStock(Stock):
    """Spawning is at the start of the year, and recruits enter `first_age` years later."""

    schedules: Schedules
    recruitment: Recruitment
    sampling: Sampling
    recent: FleetF
    history_years: int = eqx.field(static=True)
    trials: Trials = Trials()
    f_limit: ArrayLike = 3.0

    @property
    def recent_f(self) -> FleetF:
        return jnp.asarray(self.recent)

    @property
    def max_f(self) -> ArrayLike:
        return self.f_limit

    @property
    def drifts(self) -> bool:
        return self.trials.move_reference_points

    def noise(self, key: PRNGKeyArray, years: tuple[int, ...] = ()) -> PyTree:
        """`years` is a leading axis, for a span of fixed length that needs no key for each year."""
        recruitment = jax.random.normal(stream(key, "recruitment"), years)
        return {"recruitment": recruitment, **self.sampling.noise(key, len(self.recent), years)}

    def overall_f(self, year: ArrayLike, f: FleetF) -> Array:
        return self.in_year(year).overall_f(f)

    def f_per_effort(self, year: ArrayLike) -> ArrayLike:
        return self._creep(year) / self._creep(self.history_years - 1)

    def catch_at(self, state: State, year: ArrayLike, f: FleetF, noise: PyTree) -> Array:
        schedules = self.in_year(year)
        return f * schedules.exploitable(schedules.fish(state.fished.numbers, f))

    def advance(
        self,
        state: State,
        year: ArrayLike,
        f: FleetF,
        noise: PyTree,
        next_recruits: Array | None = None,
    ) -> tuple[State, Truth, Observations]:
        """`next_recruits`, unless NaN, replaces the draw: that is how a known past is replayed."""
        schedules, numbers = self.in_year(year), state.fished.numbers
        fishing = schedules.fish(numbers, f)
        truth = Truth(
            ssb=schedules.ssb(numbers),
            biomass=schedules.biomass(numbers),
            recruits=numbers[:, 0].sum(),
            unfished_ssb=schedules.ssb(state.unfished.numbers),
            f=schedules.overall_f(f),
            fleet_f=f,
            catch=f * schedules.exploitable(fishing),
        )

        sampling = self.sampling
        abundance = sampling.abundance(schedules, fishing)
        apparent, anchor = self.trials.apparent(abundance, state.anchor, self._elapsed(year))
        level = (sampling.q * apparent) ** sampling.catchability.hyperstability
        rho = jnp.where(jnp.greater(year, 0), sampling.catchability.rho, 0.0)
        index_deviate = next_deviate(state.index_deviate, noise["index"][0], rho)
        q = self._creep(year) * level / abundance
        scene = Scene(truth, fishing, schedules, self.schedules.in_year(year), q, index_deviate)

        recruitment = self.recruitment
        deviate = next_deviate(state.deviate, noise["recruitment"], recruitment.rho)
        luck = lognormal(deviate, recruitment.sigma, recruitment.unbiased)
        if next_recruits is not None:
            on_curve = self.renewed(state.fished, year + 1, fishing.survivors, 1.0)
            known = ~jnp.isnan(next_recruits)
            luck = jnp.where(known, next_recruits / on_curve.numbers[:, 0].sum(), luck)
            deviate = jnp.where(known, self._deviate_of(luck), deviate)
        # Parts that mix share their biology, so unfished totals need no movement.
        unfished = state.unfished.numbers * jnp.exp(-schedules.z(jnp.zeros_like(f)).sum(0))
        state = State(
            self.renewed(state.fished, year + 1, fishing.survivors, luck),
            self.renewed(state.unfished, year + 1, unfished, luck),
            deviate,
            index_deviate,
            anchor,
        )
        return state, truth, sampling.observe(year, scene, noise)

    def reference_points(self, year: ArrayLike, f: FleetF) -> ReferencePoints:
        mix = jnp.where(jnp.sum(f) > TINY, f, self.recent)  # a closed fishery has none of its own
        regime = self.trials.regime(self._elapsed(year))
        return equilibrium.reference_points(
            self.in_year(year), self.recruitment, mix, self.max_f, regime
        )

    def in_year(self, year: ArrayLike) -> Schedules:
        """That year's true schedules."""
        return self.trials.drifted(self.schedules.in_year(year), self._elapsed(year))

    def renewed(
        self, before: Population, year: ArrayLike, survivors: Numbers, luck: ArrayLike
    ) -> Population:
        """The population at the start of `year`, with `luck` times the recruits on the curve."""
        schedules, elapsed = self.schedules.in_year(year), self._elapsed(year)
        older = aged(survivors, 0.0)
        recruit = schedules.shares[:, None] * (jnp.arange(older.shape[1]) == 0)[None, :]
        parents = before.spawners[0] if before.spawners.size else schedules.ssb(older)
        trial = self.trials.regime(elapsed) * self.trials.failure(elapsed)
        numbers = older + recruit * (self.recruitment.expected(parents) * luck * trial)
        spawners = jnp.append(before.spawners, schedules.ssb(numbers))[1:]
        return Population(numbers, spawners)

    def unfished_numbers(self) -> Numbers:
        """The equilibrium with no fishing, under the first year's biology."""
        numbers = equilibrium.per_recruit(self.schedules.in_year(0), jnp.zeros(self.recent.shape))
        return numbers * self.recruitment.r0

    def starting(self, numbers: Numbers, unfished: Numbers | None = None) -> State:
        """The state in the first year. Spawners before it are taken to equal that year's."""
        schedules, n_fleets = self.schedules.in_year(0), len(self.sampling.fleets)

        def population(numbers: Numbers) -> Population:
            spawners = jnp.full(self.sampling.first_age, schedules.ssb(numbers))
            return Population(jnp.asarray(numbers), spawners)

        return State(
            population(numbers),
            population(self.unfished_numbers() if unfished is None else unfished),
            deviate=jnp.zeros(()),
            index_deviate=jnp.zeros(n_fleets),
            anchor=jnp.ones(n_fleets),
        )

    def with_relative_indices(self) -> "AgeStructuredStock":
        """A copy whose indices are 1 in an unfished stock."""
        schedules = self.schedules.in_year(0)
        fishing = schedules.fish(self.unfished_numbers(), jnp.zeros(self.recent.shape))
        q = 1 / self.sampling.abundance(schedules, fishing)
        sampling = dataclasses.replace(self.sampling, q=q, r0=self.recruitment.r0)
        return dataclasses.replace(self, sampling=sampling)

    def _elapsed(self, year: ArrayLike) -> Array:
        return jnp.asarray(year) - self.history_years - self.trials.start

    def _creep(self, year: ArrayLike) -> Array:
        steady = jnp.exp(year * jnp.log1p(self.sampling.catchability.creep))
        return steady * self.trials.catchability(self._elapsed(year))

    def _deviate_of(self, luck: Array) -> Array:
        sigma = jnp.asarray(self.recruitment.sigma)
        centred = jnp.log(luck / lognormal(0.0, sigma, self.recruitment.unbiased))
        return jnp.where(sigma > 0, centred / jnp.where(sigma > 0, sigma, 1.0), 0.0)


def require_viable(stock: AgeStructuredStock) -> None:
    """Refuse trials under which the stock dies out unfished, and so has no reference points."""
    if not _unfished_recruits_at_last(stock) > 0:
        raise InputError(
            "Under om.trials the stock cannot replace itself even with no fishing, so it has no "
            "MSY. Make recruitment_regime or m_drift milder, or use recruitment_failure."
        )


@eqx.filter_jit
def _unfished_recruits_at_last(stock: AgeStructuredStock) -> Array:
    year = 10**6
    schedules = stock.in_year(year)
    spawners = schedules.ssb(equilibrium.per_recruit(schedules, jnp.zeros(stock.recent.shape)))
    return stock.recruitment.sustained(spawners, stock.trials.regime(stock._elapsed(year)))
