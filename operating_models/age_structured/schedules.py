"""Biology and selectivity as arrays, and a year of fishing under them.

A stock is split into parts: its areas, or its sexes. Numbers are fish and weights are kg.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from operating_models.equations.solving import largest
from operating_models.observations import TONNES_PER_KG
from operating_models.stock import FleetF

Numbers = Float[Array, "part age"]


class Fishing(eqx.Module):
    """One year's numbers, season by season."""

    start: Float[Array, "season part age"]
    mean: Float[Array, "season part age"]
    z: Float[Array, "season part age"]
    survivors: Numbers


class Schedules(eqx.Module):
    """Values at age. Any axis but `age` may have length 1, meaning the same throughout.

    The last year's values hold in all later years. `in_year` drops the year axis, and the other
    methods are for its result.
    """

    m: Float[Array, "*year season part age"]  # per year
    weight: Float[Array, "*year season part age"]  # at the start of the season
    fecundity: Float[Array, "*year part age"]  # spawning weight per fish at the start of the year
    selectivity: Float[Array, "*year season fleet part age"]
    catch_weight: Float[Array, "*year season fleet part age"]
    shares: Float[Array, " part"]  # of recruits
    # Between parts of the same biology, at the end of each season. Rows add up to 1.
    movement: Float[Array, "part part"] | None = None
    durations: Float[ArrayLike, " season"] | None = None  # in years; None is equal seasons

    def in_year(self, year: ArrayLike) -> Self:
        """One year's values."""

        def pick(values: Array) -> Array:
            last = len(values) - 1
            return jnp.asarray(values)[jnp.clip(year, 0, last) if last else 0]

        names = ("m", "weight", "fecundity", "selectivity", "catch_weight")
        return dataclasses.replace(self, **{name: pick(getattr(self, name)) for name in names})

    def season_lengths(self, n_seasons: int) -> Float[Array, " season"]:
        """In years."""
        if self.durations is None:
            return jnp.full(n_seasons, 1 / n_seasons)
        return jnp.asarray(self.durations)

    def f_at_age(self, f: FleetF) -> Float[Array, "season part age"]:
        """Each season's fishing mortality, over all fleets."""
        # Added fleet by fleet, so that it fuses with what follows as a reduction would not.
        terms = (f[:, i, None, None] * self.selectivity[:, i] for i in range(f.shape[1]))
        return sum(terms, jnp.zeros(()))

    def z(self, f: FleetF) -> Float[Array, "season part age"]:
        """Each season's total mortality."""
        z = self.m * self.season_lengths(len(f))[:, None, None] + self.f_at_age(f)
        return jnp.broadcast_to(z, (len(f), len(self.shares), z.shape[-1]))

    def overall_f(self, f: FleetF) -> Float[Array, ""]:
        """The year's F on the most heavily fished age, parts weighted by their shares."""
        return largest(jnp.sum(self.f_at_age(f) * self.shares[None, :, None], (0, 1)))

    def fish(self, numbers: Numbers, f: FleetF) -> Fishing:
        """Baranov's equation in each season, then movement."""
        z = self.z(f)
        survival = jnp.exp(-z)
        survivors, start = self.survive(numbers, survival)
        return Fishing(start, start * (1 - survival) / z, z, survivors)

    def survive(
        self, numbers: Numbers, survival: Float[Array, "season part age"]
    ) -> tuple[Numbers, Float[Array, "season part age"]]:
        """Numbers at the end of the year, and at the start of each season."""

        def season(start: Numbers, survival: Array) -> tuple[Numbers, Numbers]:
            end = start * survival
            if self.movement is not None:
                end = jnp.sum(end[:, None] * self.movement[:, :, None], 0)
            return end, start

        return jax.lax.scan(season, numbers, survival, unroll=len(survival) <= 4)

    def exploitable(self, fishing: Fishing) -> Float[Array, "season fleet"]:
        """Tonnes open to each fleet, averaged over each season. Times F, it is the catch."""
        selected = self.selectivity * self.catch_weight * TONNES_PER_KG
        return jnp.sum(selected * fishing.mean[:, None], (2, 3))

    def ssb(self, numbers: Numbers) -> Float[Array, ""]:
        """Tonnes of spawners at the start of the year."""
        return jnp.sum(numbers * self.fecundity) * TONNES_PER_KG

    def biomass(self, numbers: Numbers) -> Float[Array, ""]:
        """Tonnes of all ages at the start of the year."""
        return jnp.sum(numbers * self.weight[0]) * TONNES_PER_KG

    def biomass_by_part(self, fishing: Fishing) -> Float[Array, "season part"]:
        """Tonnes at the start of each season."""
        return jnp.sum(fishing.start * self.weight, 2) * TONNES_PER_KG
