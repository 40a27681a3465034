"""How derivatives pass along cohorts, from each year's log survivors to the next year's log N."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.catch_at_age.data import AtAge
from estimators.catch_at_age.population import Population

AgeByAge = Float[Array, "year age age"]


class Cohorts(NamedTuple):
    """A cohort's log numbers just move up an age. Only the plus group is not linear."""

    joining: Float[Array, " year"]  # the share of next year's plus group that is new to it
    n_ages: int

    @classmethod
    def of(cls, population: Population) -> "Cohorts":
        """About this population."""
        survivors = (population.numbers * jnp.exp(-population.z))[:, -2:]
        return cls(survivors[:, 0] / survivors.sum(1), population.z.shape[1])

    @property
    def ageing(self) -> Float[Array, "year older age"]:
        """Next year's log N, less its recruits, by this year's log survivors."""
        n_ages = self.n_ages
        older = jnp.eye(n_ages - 1, n_ages)[None]
        last = -older[:, :, -2:-1] * self._contrast[None, None]
        return older + (1 - self.joining)[:, None, None] * last

    def carried(
        self, first: Float[Array, "older column"], lost: Float[Array, "year age column"]
    ) -> Float[Array, "year older column"]:
        """Changes in log N above the recruits, from those in the first year's and in each Z."""

        def step(older: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            joining, lost = year
            left = jnp.pad(older, ((1, 0), (0, 0))) - lost
            plus_group = joining * left[-2:-1] + (1 - joining) * left[-1:]
            return jnp.concatenate([left[:-2], plus_group]), older

        return jax.lax.scan(step, first, (self.joining, lost))[1]

    def later_years(self, slope: AtAge) -> tuple[AtAge, AgeByAge]:
        """From each year's slope by its log N, that of all later years by its log survivors.

        Also the curvature that this slope takes from the plus group.
        """
        becomes = np.minimum(np.arange(self.n_ages) + 1, self.n_ages - 1)

        def step(following: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            joining, own = year
            share = jnp.append(jnp.ones(self.n_ages - 2), jnp.array([joining, 1 - joining]))
            later = share * following[becomes]
            return own + later, later

        later = jax.lax.scan(step, jnp.zeros(self.n_ages), (self.joining, slope), reverse=True)[1]
        bend = later[:, -2] * (1 - self.joining)
        return later, bend[:, None, None] * np.outer(self._contrast, self._contrast)[None]

    @property
    def _contrast(self) -> np.ndarray:
        return np.eye(self.n_ages)[-2] - np.eye(self.n_ages)[-1]
