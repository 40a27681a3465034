"""One year's observations. Each source has its own draws, so an unread one is compiled away."""

import dataclasses
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from operating_models.age_structured.schedules import Fishing, Schedules
from operating_models.age_structured.sources import Catchability, Sources
from operating_models.equations.baranov import survivorship
from operating_models.equations.recruitment import TINY
from operating_models.keys import stream
from operating_models.observations import TONNES_PER_KG, Fleet, Observations
from operating_models.stock import FleetF, Truth

# Every field that can be filled. The last three need recruits of age 0.
FIELDS = (
    *("catch", "effort", "index", "index_cv", "seasonal_index", "recruit_index", "ages"),
    *("sample_size", "m", "weight", "maturity", "biomass", "outside_biomass"),
    *("ssb", "recruits", "spr0"),
)


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Standard normals, drawn flat because a short last axis slows the generator on a CPU."""
    return jax.random.normal(key, (math.prod(shape),)).reshape(shape)


class TrueYear(eqx.Module):
    """What there is to observe in one year."""

    truth: Truth
    fishing: Fishing
    actual: Schedules
    assumed: Schedules  # without the drift of any trial
    catchability: Float[Array, " fleet"]  # expected index per unit of `SamplingScheme.abundance`
    index_deviate: Float[Array, " fleet"]


class SamplingScheme(eqx.Module):
    """Which data are collected, and how."""

    fleets: tuple[Fleet, ...] = eqx.field(static=True)
    q: Float[ArrayLike, " fleet"]  # index per tonne or fish; any positive value where there is none
    sources: Sources = Sources()
    catchability: Catchability = Catchability()
    r0: ArrayLike = 1.0  # the recruits that give a recruit index of 1
    spr0: ArrayLike = jnp.nan  # as reported, in tonnes per recruit
    fields: tuple[str, ...] = eqx.field(static=True, default=FIELDS)  # the rest are None
    first_year: int = eqx.field(static=True, default=1)
    first_age: int = eqx.field(static=True, default=0)  # in age classes
    stocks: tuple[str, ...] = eqx.field(static=True, default=())
    # What each fleet's index follows: the fish that a fleet selects, given by its number, or the
    # stock on 1 January. By default each follows its own.
    follows: tuple[int | Literal["biomass", "ssb"], ...] = eqx.field(static=True, default=())

    def noise(self, key: PRNGKeyArray, n_seasons: int, years: tuple[int, ...]) -> PyTree:
        """For each source, the draws of its error and of whether it is missing."""
        by_fleet, by_season = (len(self.fleets),), (n_seasons,)
        shapes = {
            "catch": (by_season + by_fleet, by_fleet),
            "effort": (by_season + by_fleet, by_fleet),
            "index": (by_fleet, by_fleet),
            "ages": (None, by_fleet),
            "seasonal_index": (by_season, ()),
            "outside_biomass": (by_season, ()),
        } | dict.fromkeys(("recruit_index", "biomass", "ssb", "recruits", "spr0"), ((), ()))

        def draws(name: str, errors: tuple[int, ...] | None, gaps: tuple[int, ...]) -> PyTree:
            error = stream(key, name)
            if errors is None:
                error = jax.random.split(error, years) if years else error
            else:
                error = normals(error, years + errors)
            if getattr(self.sources, name).missing is None:
                return error, jnp.zeros(years + gaps)
            return error, jax.random.uniform(stream(key, f"missing {name}"), years + gaps)

        return {name: draws(name, *shape) for name, shape in shapes.items()}

    def abundance(self, schedules: Schedules, fishing: Fishing) -> Float[Array, " fleet"]:
        """What each fleet's index follows, in tonnes or in fish."""
        selecting = _of_fleets(schedules, self._followed()) if self.follows else schedules
        in_numbers = self._marks([fleet.index_unit == "numbers" for fleet in self.fleets])
        size = jnp.where(in_numbers, 1.0, selecting.catch_weight * TONNES_PER_KG)
        ages = self.ages_in_years(schedules)
        counted = np.array([_covers(fleet, ages) for fleet in self.fleets])[None, :, None, :]
        abundance = jnp.sum(self._seen(selecting, fishing) * size * counted, (0, 2, 3))
        for name in sorted({name for name in self.follows if isinstance(name, str)}):
            follows_it = np.array([followed == name for followed in self.follows])
            abundance = jnp.where(follows_it, getattr(schedules, name)(fishing.start[0]), abundance)
        return abundance + TINY

    def ages_in_years(self, schedules: Schedules) -> np.ndarray:
        """The whole years of age of each age class."""
        return (self.first_age + np.arange(schedules.m.shape[-1])) // schedules.recruitments

    def observe(self, year: ArrayLike, true: TrueYear, noise: PyTree) -> Observations:
        """The year's row."""
        truth, actual, fishing = true.truth, true.actual, true.fishing
        year = self.first_year + year

        def measure(name: str, value: ArrayLike) -> Array:
            return getattr(self.sources, name).measure(value, year, *noise[name])

        met = actual.by_fleet(fishing.mean)
        caught = truth.fleet_f[:, :, None, None] * actual.selectivity * met
        in_numbers = np.array([[fleet.catch_unit == "numbers" for fleet in self.fleets]])
        catch = jnp.where(in_numbers, caught.sum((2, 3)), truth.catch)

        expected = true.catchability * self.abundance(actual, fishing)
        index = self.sources.index.measure(expected, year, true.index_deviate, noise["index"][1])
        index = jnp.where(self._has_index(truth.fleet_f), index, jnp.nan)
        q = true.catchability * self.sources.index.error(true.index_deviate)

        by_region = actual.biomass_by_region(fishing)
        first_age = self.first_age // actual.recruitments
        no_spr0 = self.sources.spr0.absent(year, noise["spr0"][1])
        row = {
            "catch": measure("catch", catch),
            "effort": measure("effort", truth.fleet_f / q[None, :]),
            "index": index,
            "index_cv": jnp.where(jnp.isnan(index), jnp.nan, self.sources.index.cv),
            "seasonal_index": measure("seasonal_index", by_region[:, 0]),
            "recruit_index": measure("recruit_index", truth.recruits / self.r0),
            "biomass": measure("biomass", truth.biomass),
            "ssb": measure("ssb", truth.ssb)[None],
            "recruits": measure("recruits", truth.recruits)[None],
            "spr0": jnp.where(no_spr0, jnp.nan, self.spr0)[None],
            **_biology(true.assumed, len(catch)),
        }
        if actual.movement is not None:
            row["outside_biomass"] = measure("outside_biomass", by_region[:, 1:].sum(1))
        if "ages" in self.fields:
            surveys = self._marks([fleet.catch_unit is None for fleet in self.fleets])
            fish = jnp.where(surveys, self._seen(actual, fishing), caught)
            row["ages"], row["sample_size"] = self.sources.ages.measure(
                _by_year_class(actual, fish), first_age, year, *noise["ages"]
            )
        if first_age:  # then a year's recruits are not the young of its spawners
            del row["ssb"], row["recruits"], row["spr0"]
        labels = Observations(
            jnp.ones((), bool),
            first_year=self.first_year,
            first_age=first_age,
            fleets=self.fleets,
            stocks=self.stocks,
        )
        return labels.replace(**{name: row[name] for name in self.fields if name in row})

    def with_spr0(self, true: ArrayLike, key: PRNGKeyArray) -> "SamplingScheme":
        """A copy that reports unfished spawners per recruit, with one error for all years."""
        error = self.sources.spr0.error(jax.random.normal(stream(key, "spr0")))
        return dataclasses.replace(self, spr0=true * error)

    def _seen(self, schedules: Schedules, fishing: Fishing) -> Array:
        """Selected fish by season, fleet, part and age. Seasons sum to those at the timing."""

        def met_at(timing: float | None) -> Array:
            if timing is not None:
                return schedules.by_fleet(schedules.numbers_at(fishing, timing))
            lengths = schedules.season_lengths(len(fishing.z))
            return schedules.by_fleet(fishing.mean * lengths[:, None, None])

        first, *others = dict.fromkeys(fleet.timing for fleet in self.fleets)
        met = met_at(first)
        for timing in others:
            is_then = self._marks([fleet.timing == timing for fleet in self.fleets])
            met = jnp.where(is_then, met_at(timing), met)
        return schedules.selectivity * met

    def _followed(self) -> np.ndarray:
        """The fleet whose selectivity each index has."""
        follows = self.follows or range(len(self.fleets))
        return np.array([k if isinstance(k, int) else own for own, k in enumerate(follows)])

    def _has_index(self, f: FleetF) -> Bool[Array, " fleet"]:
        """A CPUE needs fishing, so it stops in a year without any. A survey goes on."""
        at_sea = np.array([fleet.catch_unit is None for fleet in self.fleets]) | (f.sum(0) > 0)
        if self.follows:
            at_sea &= at_sea[self._followed()]
        return np.array([bool(fleet.index_unit) for fleet in self.fleets]) & at_sea

    @staticmethod
    def _marks(by_fleet: list[bool]) -> np.ndarray:
        return np.array(by_fleet)[None, :, None, None]


def _covers(fleet: Fleet, ages: np.ndarray) -> np.ndarray:
    oldest = np.inf if fleet.max_age is None else fleet.max_age
    return (ages >= (fleet.min_age or 0)) & (ages <= oldest)


def _biology(schedules: Schedules, n_seasons: int) -> dict[str, Array]:
    """One table of biology has to serve for catches and for spawners.

    So `weight` is the mean in the catch, and `maturity` is what turns it into spawning weight.
    """
    shares = schedules.recruit_shares.sum(0)[:, None]
    lengths = schedules.season_lengths(n_seasons)[:, None, None]

    def yearly_mean(values: Array) -> Array:
        return jnp.sum(schedules.by_part(values) * lengths * shares[None], (0, 1))

    m, weight = yearly_mean(schedules.m), yearly_mean(schedules.catch_weight.mean(1))
    fecundity = jnp.sum(schedules.by_part(schedules.fecundity) * shares, 0)
    if schedules.recruitments > 1:
        alive = survivorship(m / schedules.recruitments)[:, None] * _year_classes(schedules).sum(0)
        m, weight, fecundity = (values @ alive / alive.sum(0) for values in (m, weight, fecundity))
    return {"m": m, "weight": weight, "maturity": fecundity / jnp.maximum(weight, TINY)}


def _year_classes(schedules: Schedules) -> Float[np.ndarray, "recruitment age year_class"]:
    """Estimators count ages in years, so the fish that recruited in one year are put together."""
    n_periods, n_ages = schedules.recruitments, schedules.m.shape[-1]
    oldest = (n_ages - 1) // n_periods
    years_since = -((np.arange(n_periods)[:, None] - np.arange(n_ages)[None, :]) // n_periods)
    return np.eye(oldest + 1)[np.minimum(years_since, oldest)]


def _by_year_class(
    schedules: Schedules, fish: Float[Array, "season fleet part age"]
) -> Float[Array, "fleet year_class"]:
    if schedules.recruitments == 1:
        return fish.sum((0, 2))
    by_period = fish.reshape(schedules.recruitments, -1, *fish.shape[1:]).sum((1, 3))
    return jnp.einsum("pfa,pay->fy", by_period, _year_classes(schedules))


def _of_fleets(schedules: Schedules, fleets: np.ndarray) -> Schedules:
    """Schedules in which each fleet selects as the one that `fleets` names for it."""

    def pick(values: Array) -> Array:
        return values if values.shape[1] == 1 else values[:, fleets]

    regions = schedules.fleet_regions
    return dataclasses.replace(
        schedules,
        selectivity=pick(schedules.selectivity),
        catch_weight=pick(schedules.catch_weight),
        fleet_regions=regions and tuple(regions[fleet] for fleet in fleets),
    )
