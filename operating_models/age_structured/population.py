"""Ageing and recruitment: how a population passes from one recruitment period to the next."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from operating_models.age_structured.equilibrium import Recruitment
from operating_models.age_structured.schedules import Fishing, Numbers, Renewal, Schedules
from operating_models.equations.baranov import aged
from operating_models.equations.recruitment import TINY

# Row i is for the recruits that follow period i, so the last row opens the next year.
Following = Float[Array, "recruitment part"]


class Population(eqx.Module):
    """The fish at the start of a year, recruits included."""

    numbers: Numbers
    # SSB at the latest spawnings, oldest first: those whose young have yet to recruit, after as
    # many more as make up a year of parents for the next recruits.
    spawners: Float[Array, " spawning"]


class Memory(NamedTuple):
    """What a year's renewals hand on."""

    spawners: Float[Array, " spawning"]
    relative: Following  # recruits, against a whole year's on the curve


def renewed(
    schedules: Schedules,
    recruitment: Recruitment,
    survivors: Numbers,
    spawners: Array,
    relative: Float[Array, " part"],
    known: Float[Array, " part"] | None = None,
) -> tuple[Population, Float[Array, " part"]]:
    """Age the survivors and add recruits. `known` ones, unless NaN, decide `relative` instead.

    The curve takes the mean SSB of a year of spawnings, which keeps its equilibria exact however
    much SSB swings between seasons.
    """
    older = aged(survivors, 0.0)
    parents = jnp.append(spawners, schedules.ssb(older))[: schedules.recruitments].mean()
    expected = recruitment.expected(parents)
    if known is not None:
        given = jnp.nan_to_num(known) / jnp.maximum(expected, TINY)
        relative = jnp.where(jnp.isnan(known), relative, given)
    youngest = (jnp.arange(older.shape[1]) == 0)[None, :]
    numbers = older + youngest * (expected * relative)[:, None]
    return Population(numbers, jnp.append(spawners, schedules.ssb(numbers))[1:]), relative


def renewal(
    schedules: Schedules, recruitment: Recruitment, known: Following | None = None
) -> Renewal:
    """`renewed`, for the recruitments within a year."""

    def renew(survivors: Numbers, memory: Memory, period: Array) -> tuple[Numbers, Memory]:
        given = None if known is None else known[period]
        population, relative = renewed(
            schedules, recruitment, survivors, memory.spawners, memory.relative[period], given
        )
        memory = Memory(population.spawners, memory.relative.at[period].set(relative))
        return population.numbers, memory

    return renew


def late_spawning_factor(schedules: Schedules, recruitment: Recruitment, fishing: Fishing) -> Array:
    """Recruits from the SSB at spawning, against those from the same spawners on 1 January."""
    actual, early = schedules.yearly_ssb(fishing), schedules.ssb(fishing.start[0])
    return (recruitment.expected(actual) + TINY) / (recruitment.expected(early) + TINY)


def after_late_spawning(schedules: Schedules, fishing: Fishing, factor: ArrayLike) -> Fishing:
    """A year whose spawning came after 1 January, when its outcome had to be guessed.

    Recruits of age 0 neither spawn nor meet a fleet before it, so they can be scaled afterwards.
    """
    spawners = fishing.memory.spawners.at[-1:].set(schedules.yearly_ssb(fishing))
    youngest = jnp.arange(fishing.z.shape[-1]) == 0
    scaled = fishing.times(jnp.where(youngest, factor, 1.0))
    return eqx.tree_at(lambda year: year.memory.spawners, scaled, spawners)
