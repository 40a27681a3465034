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

    @classmethod
    def of(cls, population: Population) -> "Cohorts":
        """About this population."""
        survivors = (population.numbers * jnp.exp(-population.z))[:, -2:]
        return cls(survivors[:, 0] / survivors.sum(1))

    def jacobian(
        self,
        z_by_selectivity: Float[Array, "year age cell"],
        z_by_f: Float[Array, "year age fleet"],
    ) -> Float[Array, "year age parameter"]:
        """Of log N, by the logs of the recruits, the first year's numbers, selectivity and F."""
        n_years, n_ages, n_fleets = z_by_f.shape
        size = n_years + n_ages - 1 + z_by_selectivity.shape[2] + n_years * n_fleets

        def step(numbers: Array, year: tuple[Array, ...]) -> tuple[Array, Array]:
            position, joining, by_selectivity, by_f = year
            left = numbers - in_columns(by_selectivity, by_f, position, n_years, n_ages)
            recruits = jnp.arange(size)[None, :] == position + 1
            plus_group = joining * left[-2:-1] + (1 - joining) * left[-1:]
            return jnp.concatenate([recruits, left[:-2], plus_group]), numbers

        first = np.eye(size)[[0, *range(n_years, n_years + n_ages - 1)]]
        years = jnp.arange(n_years), self.joining, z_by_selectivity, z_by_f
        return jax.lax.scan(step, jnp.asarray(first), years)[1]

    def later_years(self, slope: AtAge, curvature: AgeByAge) -> tuple[AtAge, AgeByAge]:
        """From each year's derivatives by its log N, those of all later years by its survivors."""
        n_ages = slope.shape[1]
        becomes = np.minimum(np.arange(n_ages) + 1, n_ages - 1)
        contrast = np.eye(n_ages)[-2] - np.eye(n_ages)[-1]

        def step(following: tuple[Array, Array], year: tuple[Array, ...]) -> tuple[tuple, tuple]:
            joining, own_slope, own_curvature = year
            share = jnp.append(jnp.ones(n_ages - 2), jnp.array([joining, 1 - joining]))
            slope = share * following[0][becomes]
            curvature = jnp.outer(share, share) * following[1][np.ix_(becomes, becomes)]
            curvature += slope[-2] * (1 - joining) * np.outer(contrast, contrast)
            return (own_slope + slope, own_curvature + curvature), (slope, curvature)

        nothing = jnp.zeros(n_ages), jnp.zeros((n_ages, n_ages))
        return jax.lax.scan(step, nothing, (self.joining, slope, curvature), reverse=True)[1]


def in_columns(
    by_selectivity: Float[Array, "row cell"],
    by_f: Float[Array, "row fleet"],
    year: Array,
    n_years: int,
    n_ages: int,
) -> Float[Array, "row parameter"]:
    """Derivatives by selectivity and by one year's F, among zeros for all other parameters."""
    n_rows, n_fleets = by_f.shape
    all_f = jax.lax.dynamic_update_slice(
        jnp.zeros((n_rows, n_years * n_fleets)), by_f, (0 * year, year * n_fleets)
    )
    return jnp.concatenate([jnp.zeros((n_rows, n_years + n_ages - 1)), by_selectivity, all_f], 1)
