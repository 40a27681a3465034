"""One year's observations. Each source has its own draws, so an unread one is compiled away."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from operating_models.age_structured.schedules import Fishing, Schedules
from operating_models.age_structured.sources import Catchability, Sources
from operating_models.equations.recruitment import TINY
from operating_models.keys import stream
from operating_models.observations import TONNES_PER_KG, Fleet, Observations
from operating_models.stock import Truth

# Every field that can be filled. The last three need recruits of age 0.
FIELDS = (
    *("catch", "effort", "index", "index_cv", "seasonal_index", "recruit_index", "ages"),
    *("sample_size", "m", "weight", "maturity", "biomass", "outside_biomass"),
    *("ssb", "recruits", "spr0"),
)


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Standard normals, drawn flat because a short last axis slows the generator on a CPU."""
    return jax.random.normal(key, (math.prod(shape),)).reshape(shape)


class Scene(eqx.Module):
    """What there is to observe in one year."""

    truth: Truth
    fishing: Fishing
    actual: Schedules
    assumed: Schedules  # without the drift of any trial
    catchability: Float[Array, " fleet"]  # expected index per unit of `Sampling.abundance`
    index_deviate: Float[Array, " fleet"]


class Sampling(eqx.Module):
    """Which data are collected, and how."""

    fleets: tuple[Fleet, ...] = eqx.field(static=True)
    q: Float[ArrayLike, " fleet"]  # index per tonne or fish; any positive value where there is none
    sources: Sources = Sources()
    catchability: Catchability = Catchability()
    r0: ArrayLike = 1.0  # the recruits that give a recruit index of 1
    spr0: ArrayLike = jnp.nan  # as reported, in tonnes per recruit
    fields: tuple[str, ...] = eqx.field(static=True, default=FIELDS)  # the rest are None
    first_year: int = eqx.field(static=True, default=1)
    first_age: int = eqx.field(static=True, default=0)
    stocks: tuple[str, ...] = eqx.field(static=True, default=())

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
        in_numbers = self._marks([fleet.index_unit == "numbers" for fleet in self.fleets])
        size = jnp.where(in_numbers, 1.0, schedules.catch_weight * TONNES_PER_KG)
        ages = self.first_age + np.arange(fishing.z.shape[-1])
        counted = np.array([_covers(fleet, ages) for fleet in self.fleets])[None, :, None, :]
        return jnp.sum(self._seen(schedules, fishing) * size * counted, (0, 2, 3)) + TINY

    def observe(self, year: ArrayLike, scene: Scene, noise: PyTree) -> Observations:
        """The year's row."""
        truth, actual, fishing = scene.truth, scene.actual, scene.fishing
        year = self.first_year + year

        def measure(name: str, true: ArrayLike) -> Array:
            return getattr(self.sources, name).measure(true, year, *noise[name])

        caught = truth.fleet_f[:, :, None, None] * actual.selectivity * fishing.mean[:, None]
        in_numbers = np.array([[fleet.catch_unit == "numbers" for fleet in self.fleets]])
        catch = jnp.where(in_numbers, caught.sum((2, 3)), truth.catch)

        expected = scene.catchability * self.abundance(actual, fishing)
        index = self.sources.index.measure(expected, year, scene.index_deviate, noise["index"][1])
        index = jnp.where(np.array([bool(f.index_unit) for f in self.fleets]), index, jnp.nan)
        q = scene.catchability * self.sources.index.error(scene.index_deviate)

        by_part = actual.biomass_by_part(fishing)
        has_areas = actual.movement is not None
        local = by_part[:, 0] if has_areas else by_part.sum(1)
        no_spr0 = self.sources.spr0.absent(year, noise["spr0"][1])
        row = {
            "catch": measure("catch", catch),
            "effort": measure("effort", truth.fleet_f / q[None, :]),
            "index": index,
            "index_cv": jnp.where(jnp.isnan(index), jnp.nan, self.sources.index.cv),
            "seasonal_index": measure("seasonal_index", local),
            "recruit_index": measure("recruit_index", truth.recruits / self.r0),
            "biomass": measure("biomass", truth.biomass),
            "ssb": measure("ssb", truth.ssb)[None],
            "recruits": measure("recruits", truth.recruits)[None],
            "spr0": jnp.where(no_spr0, jnp.nan, self.spr0)[None],
            **_biology(scene.assumed, len(catch)),
        }
        if has_areas:
            row["outside_biomass"] = measure("outside_biomass", by_part[:, 1:].sum(1))
        if "ages" in self.fields:
            surveys = self._marks([fleet.catch_unit is None for fleet in self.fleets])
            fish = jnp.where(surveys, self._seen(actual, fishing), caught).sum((0, 2))
            row["ages"], row["sample_size"] = self.sources.ages.measure(
                fish, self.first_age, year, *noise["ages"]
            )
        labels = Observations(
            jnp.ones((), bool),
            first_year=self.first_year,
            first_age=self.first_age,
            fleets=self.fleets,
            stocks=self.stocks,
        )
        return labels.replace(**{name: row[name] for name in self.fields if name in row})

    def with_spr0(self, true: ArrayLike, key: PRNGKeyArray) -> "Sampling":
        """A copy that reports unfished spawners per recruit, with one error for all years."""
        error = self.sources.spr0.error(jax.random.normal(stream(key, "spr0")))
        return dataclasses.replace(self, spr0=true * error)

    def _seen(self, schedules: Schedules, fishing: Fishing) -> Array:
        """Selected fish by season, fleet, part and age. Seasons sum to those at the timing."""
        lengths = schedules.season_lengths(len(fishing.z))[:, None, None]
        ends = jnp.cumsum(lengths, 0)

        def numbers_at(timing: float | None) -> Array:
            if timing is None:
                return fishing.mean * lengths
            passed = (min(timing + 1e-12, 1 - 1e-12) - (ends - lengths)) / lengths
            alive = fishing.start * jnp.exp(-fishing.z * jnp.clip(passed, 0.0, 1.0))
            return jnp.where((passed >= 0) & (passed < 1), alive, 0.0)

        timings = [fleet.timing for fleet in self.fleets]
        numbers = {timing: numbers_at(timing) for timing in dict.fromkeys(timings)}
        if len(numbers) == 1:
            return schedules.selectivity * numbers[timings[0]][:, None]
        return schedules.selectivity * jnp.stack([numbers[timing] for timing in timings], 1)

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
    shares = schedules.shares[:, None]
    lengths = schedules.season_lengths(n_seasons)[:, None, None]
    weight = jnp.sum(schedules.catch_weight.mean(1) * lengths * shares[None], (0, 1))
    return {
        "m": jnp.sum(schedules.m * lengths * shares[None], (0, 1)),
        "weight": weight,
        "maturity": jnp.sum(schedules.fecundity * shares, 0) / jnp.maximum(weight, TINY),
    }
