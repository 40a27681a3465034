"""Biomass through the year, and the sums of squares that the likelihood needs of it.

Each week, B' = (1 + G) S B + R - delta C. Biomass is therefore linear in the start-of-year
biomass, R and delta, and a year's catch rates enter only through a few sums of products.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from estimators.in_season.record import WEEKS, Record

LINEAR = {"growth": 0.0, "survival": 1.0, "delta": 0.0}  # these leave a straight line of slope R


class Responses(NamedTuple):
    """Biomass at the start of each period, for one unit of each of the three."""

    start: Float[Array, "1 season"]
    recruitment: Float[Array, "1 season"]
    delta: Float[Array, "year season"]

    def biomass(self, start: Array, recruitment: ArrayLike, delta: ArrayLike) -> Array:
        """By year and period."""
        return start[:, None] * self.start + recruitment * self.recruitment + delta * self.delta


class Squares(NamedTuple):
    """Sums of products over a year's catch rates U and biomass B."""

    periods: Float[Array, "*year"]
    uu: Float[Array, "*year"]
    ub: Float[Array, "*year"]
    bb: Float[Array, "*year"]

    def about(self, q: Array) -> Array:
        """The sum of (U - q B)^2."""
        return self.uu - q * (2 * self.ub - q * self.bb)


class Products(NamedTuple):
    """The same sums, with each of the `Responses` in place of B."""

    periods: Float[Array, " year"]
    uu: Float[Array, " year"]
    with_cpue: tuple[Array, ...]
    with_each: tuple[tuple[Array, ...], ...]  # the lower triangle

    def squares(self, start: Array, recruitment: ArrayLike, delta: ArrayLike) -> Squares:
        """Each year's sums under these values."""
        weights = (start, recruitment, delta)
        ub = sum(weight * product for weight, product in zip(weights, self.with_cpue, strict=True))
        bb = sum(
            (1 if i == j else 2) * weights[i] * weights[j] * product
            for i, row in enumerate(self.with_each)
            for j, product in enumerate(row)
        )
        return Squares(self.periods, self.uu, jnp.asarray(ub), jnp.asarray(bb))


def compounded(growth: ArrayLike, survival: ArrayLike, weeks: ArrayLike) -> tuple[Array, Array]:
    """What some weeks make of a tonne at their start, and of a tonne that recruits every week."""
    rate = jnp.log1p(growth) + jnp.log(survival)
    is_level = jnp.abs(rate) < 1e-8
    safe = jnp.where(is_level, 1.0, rate)
    recruited = jnp.where(
        is_level, weeks * (1 + 0.5 * (weeks - 1) * rate), jnp.expm1(safe * weeks) / jnp.expm1(safe)
    )
    return jnp.exp(rate * weeks), recruited


def responses(growth: ArrayLike, survival: ArrayLike, catch: Array) -> Responses:
    """A period's catch is taken at its end, whether the period is a week or longer."""
    n_seasons = catch.shape[1]
    grown, recruited = compounded(growth, survival, np.arange(n_seasons + 1) * WEEKS / n_seasons)
    is_before = np.triu(np.ones((n_seasons, n_seasons)), 1)
    removed = ((catch / grown[None, 1:]) @ is_before) * grown[None, :-1]
    return Responses(grown[None, :-1], recruited[None, :-1], -removed)


def products(growth: ArrayLike, survival: ArrayLike, record: Record) -> Products:
    """The sums, over the periods that have a catch rate."""
    each = [
        jnp.where(record.has_cpue, response, 0.0)
        for response in responses(growth, survival, record.catch)
    ]
    return Products(
        periods=record.has_cpue.sum(1, dtype=float),
        uu=jnp.sum(record.cpue**2, 1),
        with_cpue=tuple(jnp.sum(record.cpue * response, 1) for response in each),
        with_each=tuple(
            tuple(jnp.sum(response * other, 1) for other in each[: i + 1])
            for i, response in enumerate(each)
        ),
    )
