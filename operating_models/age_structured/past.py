"""Running a stock through its history, and finding the fishing that ends at a given depletion."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from operating_models.age_structured.schedules import Numbers
from operating_models.age_structured.stock import AgeStructuredStock, Population, State
from operating_models.age_structured.trials import Trials
from operating_models.equations.recruitment import TINY, autocorrelated, lognormal
from operating_models.equations.solving import falling_root
from operating_models.errors import InputError
from operating_models.keys import stream
from operating_models.stock import FleetF, History

PastF = Float[Array, "year season fleet"]

RECENT_YEARS = 3  # their mean F is an effort multiplier of 1
LEAST_F = 1e-9  # an unfished history still needs a fleet mix for its reference points


def past_noise(stock: AgeStructuredStock, key: PRNGKeyArray) -> PyTree:
    """The draws of every year of the history."""
    return stock.noise(stream(key, "past"), (stock.history_years,))


def run_past(
    stock: AgeStructuredStock,
    state: State,
    f: PastF,
    noise: PyTree,
    recruits: Float[Array, " year"] | None = None,
) -> History:
    """Fish from `state` at known F. Known `recruits` replace the draws, from the second year."""

    def step(state: State, inputs: PyTree) -> tuple[State, PyTree]:
        year, f, *_ = inputs
        extras = _extras(stock, state.fished.numbers, year, f)
        state, truth, row = stock.advance(state, *inputs)
        return state, (truth, row, extras)

    following = None if recruits is None else jnp.append(recruits[1:], jnp.nan)
    inputs = (jnp.arange(len(f)), f, noise, following)
    state, (truth, observations, extras) = jax.lax.scan(step, state, inputs)
    b0 = stock.schedules.in_year(0).biomass(stock.unfished_numbers())
    extras["biomass_depletion"] = truth.biomass / b0
    return History(stock, state, truth, observations, stock.recruitment.quantities() | extras)


class Search(eqx.Module):
    """What the last year's depletion depends on, worked out once for many sizes of F."""

    stock: AgeStructuredStock
    start: Population
    luck: Float[Array, " year"]  # of the next year's recruits
    m: Float[Array, "year season part age"]
    f_at_age: Float[Array, "year season part age"]
    pattern: PastF  # its heaviest year has an overall F of 1

    def __init__(
        self, stock: AgeStructuredStock, state: State, pattern: PastF, luck: Array
    ) -> None:
        def rates(year: Array, f: FleetF) -> tuple[Array, Array]:
            schedules = stock.schedules.in_year(year)
            return schedules.z(jnp.zeros(f.shape)), schedules.f_at_age(f)

        self.m, f_at_age = jax.vmap(rates)(jnp.arange(len(pattern)), pattern)
        peak = jnp.max(jnp.sum(f_at_age * stock.schedules.shares[None, None, :, None], (1, 2)))
        self.stock, self.start, self.luck = stock, state.fished, luck
        self.f_at_age, self.pattern = f_at_age / peak, pattern / peak

    def depletion(self, peak: ArrayLike) -> Array:
        """SSB / SSB0 at the start of the last year, when the heaviest year's F is `peak`."""
        stock, last = self.stock, len(self.pattern) - 1

        def step(population: Population, inputs: PyTree) -> tuple[Population, None]:
            year, survival, luck = inputs
            survivors, _ = stock.schedules.survive(population.numbers, survival)
            return stock.renewed(population, year + 1, survivors, luck), None

        survival = jnp.exp(-self.m[:last] - peak * self.f_at_age[:last])
        inputs = (jnp.arange(last), survival, self.luck[:last])
        population, _ = jax.lax.scan(step, self.start, inputs)
        return stock.schedules.in_year(last).ssb(population.numbers) / stock.recruitment.ssb0


def f_for_depletion(
    stock: AgeStructuredStock, state: State, pattern: PastF, noise: PyTree, depletion: ArrayLike
) -> PastF:
    """The multiple of a pattern that ends at `depletion`, or comes nearest within `max_f`."""
    recruitment = stock.recruitment
    normals = jnp.append(state.deviate, noise["recruitment"])
    deviates = autocorrelated(normals, recruitment.rho)[1:]
    luck = lognormal(deviates, recruitment.sigma, recruitment.unbiased)
    search = Search(stock, state, pattern, luck)

    def excess(peak: Array) -> Array:
        return jnp.log(jnp.maximum(search.depletion(peak), TINY) / depletion)

    start = jnp.mean(stock.schedules.m) * jnp.maximum(-jnp.log(depletion), 0.1)
    return search.pattern * jnp.maximum(falling_root(excess, start, stock.max_f, 1e-4), LEAST_F)


def under_trials(history: History, trials: Trials) -> History:
    """A history that was run without trials, as if it had been run with them."""
    if not trials.names:
        return history
    if not isinstance(history.stock, AgeStructuredStock):
        raise InputError(
            f"om.trials.{trials.names[0]} needs an age-structured truth: a preset, "
            "om=stock_synthesis, or a fit of catch_at_age."
        )
    stock = dataclasses.replace(history.stock, trials=trials)
    # The first managed year's recruits have already been drawn.
    elapsed = -jnp.asarray(trials.start)
    factor = trials.regime(elapsed) * trials.failure(elapsed)

    def changed(population: Population) -> Population:
        numbers = population.numbers.at[:, 0].multiply(factor)
        ssb = stock.in_year(stock.history_years).ssb(numbers)
        return Population(numbers, population.spawners.at[-1:].set(ssb))

    state = history.state
    state = dataclasses.replace(
        state, fished=changed(state.fished), unfished=changed(state.unfished)
    )
    return dataclasses.replace(history, stock=stock, state=state)


def recent(f: PastF) -> FleetF:
    """Mean F of the last years, or a trace of the whole history's mix if they were closed."""
    last = f[-RECENT_YEARS:].mean(0)
    return jnp.where(last.sum() > 0, last, LEAST_F * f.mean(0))


def _extras(stock: AgeStructuredStock, numbers: Numbers, year: Array, f: FleetF) -> PyTree:
    """True series that only some estimators estimate."""
    schedules = stock.in_year(year)
    f_at_age = schedules.f_at_age(f).sum(0)
    selected = f_at_age / jnp.maximum(schedules.overall_f(f), TINY)
    extras = {"exploitable_biomass": schedules.biomass(numbers * selected)}
    if stock.sampling.first_age <= 1:
        age_one = stock.sampling.first_age + jnp.arange(numbers.shape[1]) == 1
        extras["recruit_biomass"] = schedules.biomass(numbers * age_one[None, :])
    if schedules.movement is not None:
        fishing = schedules.fish(numbers, f)
        local = (fishing.mean * schedules.catch_weight[:, 0])[:, 0]
        by_season = jnp.sum(local * schedules.f_at_age(f)[:, 0], 1) / (local.sum(1) + TINY)
        extras["local_biomass"] = schedules.biomass_by_part(fishing)[0, 0]
        extras["local_f"] = by_season.sum()
    return extras
