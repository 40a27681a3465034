"""Reference points and stock status from a fitted population.

They rest on the last year's biology and on the fishing pattern of the last years with a catch.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from estimators.catch_at_age.data import Data
from estimators.catch_at_age.population import Population
from estimators.inference.fitting import fit
from estimators.inference.masks import masked_mean
from estimators.inference.problem import Problem
from estimators.inference.status import succeeded
from estimators.quantities import StockStatus
from estimators.steepness import StockRecruit, stock_record
from operating_models.equations.baranov import aged, baranov_catch, survivorship
from operating_models.equations.recruitment import Curve, equilibrium_recruits, relative_recruits
from operating_models.equations.solving import falling_root, largest

RECENT_YEARS = 3  # that set the fishing pattern, and whose recruits are too little seen to use
LARGEST_F = 3.0

ByAge = Float[Array, " age"]


class MeanRecruitment(eqx.Module):
    """Mean recruitment as a function of SSB."""

    r0: Array
    ssb0: Array
    steepness: Array
    is_sound: Array  # False if the fit failed, or found no stock that can replace itself
    curve: Curve = eqx.field(static=True, default="beverton_holt")

    def recruits(self, ssb: Array) -> Array:
        """On the curve."""
        return self.r0 * relative_recruits(self.curve, ssb / self.ssb0, self.steepness)


class Fishery(NamedTuple):
    """Today's biology and fishing pattern. F is that on the most heavily fished age."""

    m: ByAge
    weight: ByAge
    fecundity: ByAge
    pattern: ByAge

    def per_recruit(self, f: ArrayLike) -> ByAge:
        """Equilibrium numbers."""
        return survivorship(self.m + f * self.pattern)

    def ssb(self, numbers: ByAge) -> Array:
        """In tonnes."""
        return jnp.sum(numbers * self.fecundity)

    def spr(self, f: ArrayLike) -> Array:
        """Spawners per recruit as a share of the unfished value."""
        return self.ssb(self.per_recruit(f)) / self.ssb(self.per_recruit(0.0))

    def catch(self, numbers: ByAge, f: ArrayLike) -> Array:
        """In tonnes."""
        f_at_age = f * self.pattern
        return jnp.sum(baranov_catch(numbers, f_at_age, self.m + f_at_age) * self.weight)

    def equilibrium(self, recruitment: MeanRecruitment, f: ArrayLike) -> ByAge:
        """Numbers under a constant F."""
        recruits = equilibrium_recruits(recruitment.curve, self.spr(f), recruitment.steepness)
        return self.per_recruit(f) * recruitment.r0 * recruits

    def f_msy(self, recruitment: MeanRecruitment) -> Array:
        """The F of the largest equilibrium catch."""
        gain = jax.grad(lambda f: self.catch(self.equilibrium(recruitment, f), f))
        return falling_root(gain, jnp.mean(self.m), LARGEST_F)

    def f_spr(self, target: ArrayLike) -> Array:
        """The F that leaves the `target` share of spawners per recruit."""
        return falling_root(lambda f: jnp.log(self.spr(f) / target), jnp.mean(self.m), LARGEST_F)


def recent_f(population: Population, data: Data) -> Float[Array, " fleet"]:
    """Each fleet's mean F in the last years with any fishing, at its present selectivity."""
    is_open = data.catches.fished.any(1)
    is_recent = is_open & (jnp.cumsum(is_open[::-1])[::-1] <= RECENT_YEARS)
    peaks = largest(population.selectivity)
    mean = jnp.sum(jnp.where(is_recent[:, None], population.f * peaks, 0.0), 0) / is_recent.sum()
    return mean / peaks[data.last]


def present_fishery(population: Population, data: Data) -> Fishery:
    """The fishery at the end of the record."""
    last = data.last
    f = jnp.sum(recent_f(population, data)[:, None] * population.selectivity[last], axis=0)
    return Fishery(population.m[last], data.weight[last], data.fecundity[last], f / largest(f))


def spawners(population: Population, data: Data) -> Float[Array, " year"]:
    """SSB at the start of each year."""
    return jnp.sum(population.numbers * data.fecundity, axis=1)


def offspring(population: Population, data: Data) -> Float[Array, " year"]:
    """Recruits beside their parents; NaN for the cohorts that the data have barely seen."""
    entry = jnp.arange(len(population.z)) + data.layout.ages.start
    recruits = population.numbers[jnp.minimum(entry, data.last), 0]
    return jnp.where(data.in_record & (entry <= data.last - RECENT_YEARS), recruits, jnp.nan)


def constant_recruitment(population: Population, data: Data, fishery: Fishery) -> MeanRecruitment:
    """The mean of the estimated recruits, whatever the SSB."""
    is_seen = data.in_record & (jnp.arange(len(population.z)) <= data.last - RECENT_YEARS)
    r0 = masked_mean(population.numbers[:, 0], is_seen)
    return MeanRecruitment(
        r0, r0 * fishery.ssb(fishery.per_recruit(0.0)), jnp.ones(()), jnp.isfinite(r0)
    )


def fitted_recruitment(
    population: Population, data: Data, fishery: Fishery, likelihood: StockRecruit
) -> MeanRecruitment:
    """A curve fitted to the estimated spawners and recruits, as if they were data."""
    spr0 = fishery.ssb(fishery.per_recruit(0.0))
    record = stock_record(spawners(population, data), offspring(population, data), spr0)
    problem = Problem(likelihood, record)
    found = fit(problem)
    ssb0 = likelihood.relation(found.params).unfished_ssb()
    # The lower bounds are a stock that cannot replace itself, and one that grows without limit.
    on_lower = problem.split(found.on_bound & (found.working <= problem.box.lower))
    is_extreme = on_lower["beta"] | on_lower.get("steepness", False)
    is_sound = succeeded(found.status) & ~is_extreme
    return MeanRecruitment(ssb0 / spr0, ssb0, found.params["steepness"], is_sound, likelihood.curve)


def following_numbers(population: Population, data: Data, recruitment: MeanRecruitment) -> ByAge:
    """Numbers at the start of the year after the record, with recruits from the curve."""
    last, first_age = data.last, data.layout.ages.start
    older = aged(population.numbers[last] * jnp.exp(-population.z[last]), 0.0)
    parents = jnp.sum(older * data.fecundity[last])
    if first_age:
        parents = spawners(population, data)[jnp.maximum(last + 1 - first_age, 0)]
    usual = masked_mean(population.numbers[:, 0], data.in_record)
    return older.at[0].set(jnp.where(recruitment.is_sound, recruitment.recruits(parents), usual))


def unfished_ssb(population: Population, data: Data, recruitment: MeanRecruitment) -> Array:
    """SSB after the record had there been no catch, with the same deviates from the curve."""
    first_age, ssb = data.layout.ages.start, spawners(population, data)
    years = jnp.arange(len(ssb))
    parents = ssb[jnp.maximum(years - first_age, 0)]
    deviates = population.numbers[:, 0] / recruitment.recruits(parents)

    def step(carry: tuple[Array, Array], year: tuple[Array, ...]) -> tuple[tuple, Array]:
        older, earlier_ssb = carry
        deviate, m, fecundity = year
        parents = earlier_ssb[0] if first_age else jnp.sum(older * fecundity)
        numbers = older.at[0].set(deviate * recruitment.recruits(parents))
        earlier_ssb = jnp.append(earlier_ssb, jnp.sum(numbers * fecundity))[1:]
        older = aged(numbers * jnp.exp(-m), 0.0)
        return (older, earlier_ssb), jnp.sum(older * fecundity)

    first = population.numbers[0].at[0].set(0.0), jnp.full(first_age, ssb[0])
    return jax.lax.scan(step, first, (deviates, population.m, data.fecundity))[1][data.last]


def status(
    population: Population, data: Data, fishery: Fishery, recruitment: MeanRecruitment, f_msy: Array
) -> StockStatus:
    """All but the biomass is NaN if the stock-recruit curve is not sound."""
    numbers = following_numbers(population, data, recruitment)
    at_msy = fishery.equilibrium(recruitment, f_msy)
    ssb = fishery.ssb(numbers)
    relative = {
        "b_bmsy": ssb / fishery.ssb(at_msy),
        "depletion": ssb / recruitment.ssb0,
        "dynamic_depletion": fishery.ssb(numbers.at[0].set(0.0))
        / unfished_ssb(population, data, recruitment),
        "b0": recruitment.r0 * jnp.sum(fishery.per_recruit(0.0) * fishery.weight),
        "msy": fishery.catch(at_msy, f_msy),
        "f_msy": f_msy,
        "f_fmsy": largest(population.f_at_age[data.last]) / f_msy,
    }
    return StockStatus(
        biomass=jnp.sum(numbers * fishery.weight),
        **{
            name: jnp.where(recruitment.is_sound, value, jnp.nan)
            for name, value in relative.items()
        },
    )
