"""The joint density of the biomasses and the indices, and its Hessian in log B / K.

A year's terms touch its own biomass and the year's before, so the Hessian is tridiagonal. Where
log q is the mean log ratio it ties all years together, and they are one step with a dense Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.estimator import Params, Terms
from estimators.indices import column_means
from estimators.inference.banded import windows
from estimators.inference.densities import HALF_LOG_2PI
from estimators.inference.masks import last_marked
from estimators.production.population import Data, LogDepletion, Population

Pair = Float[Array, " 2"]  # log depletion in the year before, and in the year

# After the last index value, only the catches say that the stock was still there. A harvest rate
# above this is then penalised, by 1/2 where its log is `EXCESS_SCALE` higher.
FREE_HARVEST_RATE, EXCESS_SCALE = 0.7, 0.2


class Year(NamedTuple):
    """One year's data under given parameters, or every year's along a leading axis."""

    follows: Bool[Array, ""]  # from the year before
    previous_catch: Array
    otherwise_expected: Array
    process_sd: Array
    process_constant: Array
    log_implied: Float[Array, " index"]  # the depletion that each index implies
    per_sd: Float[Array, " index"]  # 1 / SD, and 0 in a gap
    index_constant: Array
    least_free: Array  # the log depletion below which the year's catch is penalised

    @property
    def precision(self) -> Array:
        """Of each index."""
        return self.per_sd**2


def years(params: Params, data: Data, sigma_initial: ArrayLike) -> Year:
    """A year after the record is a standard normal, which integrates to 1."""
    population, indices = Population.of(params), data.indices
    is_first = jnp.arange(len(data.catch)) == 0
    process_sd = jnp.where(is_first, sigma_initial, params["sigma_proc"])
    process_sd = jnp.where(data.in_record, process_sd, 1.0)
    log_q = (
        0.0 if indices.keys("q")[0] not in params else jnp.log(indices.values(params, "q"))[None]
    )
    sd = indices.sd(params)
    is_unindexed = jnp.arange(len(data.catch)) > last_marked(jnp.any(indices.seen, axis=1))
    is_checked = is_unindexed & data.in_record & (data.catch > 0)
    needed = jnp.where(is_checked, data.catch, 1.0) / (FREE_HARVEST_RATE * population.k)
    return Year(
        follows=data.in_record & ~is_first,
        previous_catch=jnp.where(data.in_record, jnp.append(0.0, data.catch[:-1]), 0.0),
        otherwise_expected=jnp.where(is_first, population.log_initial, 0.0),
        process_sd=process_sd,
        process_constant=jnp.log(process_sd) + HALF_LOG_2PI,
        log_implied=indices.log_values - log_q - jnp.log(population.k),
        per_sd=indices.seen / sd,
        index_constant=jnp.sum(indices.seen * (jnp.log(sd) + HALF_LOG_2PI), axis=1),
        least_free=jnp.where(is_checked, jnp.log(needed), -jnp.inf),
    )


def year_nll(population: Population, pair: Pair, year: Year) -> Terms:
    """Equations 5 and 6."""
    error = pair[1] - _expected(population, pair[0], year)
    squares = jnp.sum(year.precision * (year.log_implied - pair[1]) ** 2)
    return {
        "process": 0.5 * (error / year.process_sd) ** 2 + year.process_constant,
        "index": 0.5 * squares + year.index_constant,
        "catch_shortfall": 0.5 * _excess(pair[1], year) ** 6,
    }


def year_residuals(population: Population, pair: Pair, year: Year) -> Array:
    """What `year_nll` squares."""
    error = (pair[1] - _expected(population, pair[0], year)) / year.process_sd
    return jnp.append(
        jnp.stack([error, _excess(pair[1], year) ** 3]), year.per_sd * (year.log_implied - pair[1])
    )


def year_hessian(population: Population, pair: Pair, year: Year) -> Float[Array, "2 2"]:
    """That of `year_nll`, by the chain rule."""

    def with_slope(before: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: _expected(population, x, year), (before,), (jnp.ones(()),))

    (expected, slope), (_, bend) = jax.jvp(with_slope, (pair[0],), (jnp.ones(()),))
    precision = year.process_sd**-2
    before = precision * (slope**2 - (pair[1] - expected) * bend)
    own, cross = precision + jnp.sum(year.precision), -precision * slope
    own += 15 * _excess(pair[1], year) ** 4 / EXCESS_SCALE**2
    return jnp.stack([before, cross, cross, own]).reshape(2, 2)


def record_nll(population: Population, log_depletion: LogDepletion, all_years: Year) -> Terms:
    """The sum of `year_nll`, with log q from equation 7."""
    scaled = _with_mean_ratios(log_depletion, all_years)
    terms = jax.vmap(year_nll, (None, 0, 0))(population, _pairs(log_depletion), scaled)
    return {name: jnp.sum(term) for name, term in terms.items()}


def record_residuals(population: Population, log_depletion: LogDepletion, all_years: Year) -> Array:
    """What `record_nll` squares."""
    scaled = _with_mean_ratios(log_depletion, all_years)
    return jax.vmap(year_residuals, (None, 0, 0))(population, _pairs(log_depletion), scaled).ravel()


def record_hessian(
    population: Population, log_depletion: LogDepletion, all_years: Year
) -> Float[Array, "year year"]:
    """That of `record_nll`: the years' band, less a term of rank one for each index."""
    blocks = jax.vmap(year_hessian, (None, 0, 0))(population, _pairs(log_depletion), all_years)
    diagonal, cross = blocks[:, 1, 1] + jnp.append(blocks[1:, 0, 0], 0.0), blocks[1:, 0, 1]
    band = jnp.diag(diagonal) + jnp.diag(cross, 1) + jnp.diag(cross, -1)
    precision = all_years.precision
    total = jnp.sum(precision, axis=0, keepdims=True)
    return band - (precision / jnp.where(total > 0, total, 1.0)) @ precision.T


def _with_mean_ratios(log_depletion: LogDepletion, all_years: Year) -> Year:
    log_q = column_means(all_years.log_implied - log_depletion[:, None], all_years.precision)
    return all_years._replace(log_implied=all_years.log_implied - log_q[None])


def _expected(population: Population, before: Array, year: Year) -> Array:
    following = population.following(before, year.previous_catch)
    return jnp.where(year.follows, following, year.otherwise_expected)


def _excess(log_depletion: Array, year: Year) -> Array:
    return jnp.maximum(year.least_free - log_depletion, 0.0) / EXCESS_SCALE


def _pairs(log_depletion: LogDepletion) -> Float[Array, "year 2"]:
    return windows(log_depletion[:, None], 1)[..., 0]
