"""The exact Hessian, at a small part of the cost of differentiating the objective twice.

Each source of data sees a fleet's year through the log of a sum over ages, whose terms are
log selectivity + log N + log(share still alive, a function of Z). So the curvature is local in
each year's (log N, Z), and one pass forward through the years and one back carry it to the
parameters. Here those are the logs of `STRUCTURED`, end to end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.catch_at_age import objective
from estimators.catch_at_age.cohorts import Cohorts, in_columns
from estimators.catch_at_age.data import Data
from estimators.catch_at_age.population import (
    Population,
    expect,
    index_timings,
    project,
    sample_timings,
    still_alive,
)
from estimators.estimator import Params, sum_terms
from estimators.inference.optimiser import Matrix, Vector
from estimators.inference.problem import Problem

PENALISED = ("recruits", "initial_numbers", "relative_selectivity")
STRUCTURED = (*PENALISED, "fleet_f")
AGES, CATCH, INDEX = range(3)  # along the `source` axis


def hessian(problem: Problem, working: Vector, exactness: float | Array = 1.0) -> Matrix:
    """Of the problem's objective. An `exactness` of 0 leaves the Gauss-Newton part alone."""
    params = problem.unpack(working)
    matrix = structured_hessian(params, problem.data, exactness)
    is_free = np.repeat(
        [name in problem.free for name in STRUCTURED], [params[name].size for name in STRUCTURED]
    )
    if not is_free.all():
        matrix = matrix[np.ix_(is_free, is_free)]
    count, size = len(matrix), len(working)
    if any(problem.declared[name].prior is not None for name in STRUCTURED):

        def priors(working: Vector) -> Array:
            return problem.terms(problem.unpack(working), None)["prior"]

        matrix += jnp.diag(_derivatives(priors, working)[1][:count])
    if count == size:
        return matrix
    # The few other parameters that a user has freed come last, and are differentiated twice.
    rows = jax.vmap(jax.linearize(jax.grad(problem.joint), working)[1])(jnp.eye(size)[count:])
    return jnp.concatenate([jnp.concatenate([matrix, rows[:, :count].T], axis=1), rows])


class SourceDerivatives(NamedTuple):
    """The three sources, each as a function of the log of a sum over ages."""

    shares: Float[Array, "source year fleet age"]  # of each age in that sum
    slope: Float[Array, "source year fleet"]  # the objective's derivative by the log of the sum
    curvature: Float[Array, "source year fleet"]  # and its second derivative
    alive_slope: Float[Array, "source year fleet age"]  # of log(share still alive), by Z
    alive_curvature: Float[Array, "source year fleet age"]


def structured_hessian(params: Params, data: Data, exactness: float | Array) -> Matrix:
    """Of the objective, by the logs of `STRUCTURED`.

    In the names, n is a year's log N, z its Z, s the selectivity parameters and f its log F's.
    """
    population = project(params, data)
    sources = _sources(population, params, data)
    (n_years, n_ages), cells, fishing = population.z.shape, data.layout.cells, data.layout.fishing
    n_numbers = n_years + n_ages - 1
    applies = data.selection.block[:, cells.fleet] == cells.block[None, :]
    age_of_cell = jnp.eye(n_ages)[None, :, cells.age]
    fleet_of_cell = np.eye(len(data.layout.fleets))[None, :, cells.fleet]

    def by_cell(values: Float[Array, "year fleet age"]) -> Float[Array, "year 1 cell"]:
        return jnp.where(applies, values[:, cells.fleet, cells.age], 0.0)[:, None]

    # In the logs of a sum's terms, a source's Hessian is diag(own) + joint x shares shares'.
    term_slope = (sources.slope[..., None] * sources.shares).at[AGES].add(-data.samples.counts)
    term_slope *= exactness
    slope = sources.slope * jnp.array([1.0, exactness, exactness])[:, None, None]
    own, joint = slope[..., None] * sources.shares, sources.curvature - slope
    own_z = own * sources.alive_slope
    own_zz = own_z * sources.alive_slope + term_slope * sources.alive_curvature

    # Each sum's gradient, with a row for every source and fleet.
    sum_n = jnp.concatenate(list(sources.shares), axis=1)
    sum_z = jnp.concatenate(list(sources.shares * sources.alive_slope), axis=1)
    sum_s = jnp.concatenate([fleet_of_cell * by_cell(part) for part in sources.shares], axis=1)
    joint = jnp.concatenate(list(joint), axis=1)[:, :, None]

    def outer(left: Array, right: Array) -> Array:
        return jnp.einsum("ykv,ykw->yvw", joint * left, right)

    def diagonal(values: Array) -> Array:
        return jnp.eye(n_ages)[None] * _all_sources(values).sum(1)[:, :, None]

    nn = outer(sum_n, sum_n) + diagonal(own)
    cohorts = Cohorts.of(population)
    later_slope, later = cohorts.later_years(_all_sources(term_slope).sum(1), nn)
    nn += later
    nz = outer(sum_n, sum_z) + diagonal(own_z) - later
    zz = outer(sum_z, sum_z) + diagonal(own_zz) + later

    # Selectivity and F act directly, and also through Z, whose own curvature is `f_curvature`.
    f = population.f[:, :, None] * population.selectivity
    z_by_s, z_by_f = age_of_cell * by_cell(f), f[:, fishing].swapaxes(1, 2)
    f_curvature = (
        f * (_all_sources(term_slope * sources.alive_slope).sum(1) - later_slope)[:, None, :]
    )
    catch_n = sources.curvature[CATCH][:, :, None] * sources.shares[CATCH]
    catch_z = catch_n * sources.alive_slope[CATCH]
    ns = outer(sum_n, sum_s) + age_of_cell * by_cell(_all_sources(own)) + nz @ z_by_s
    nf = catch_n[:, fishing].swapaxes(1, 2) + nz @ z_by_f
    zs = outer(sum_z, sum_s) + age_of_cell * by_cell(_all_sources(own_z)) + 0.5 * zz @ z_by_s
    zf = catch_z[:, fishing].swapaxes(1, 2) + 0.5 * zz @ z_by_f

    # From here on, each block is what goes into `half`, which is added to its transpose.
    ss = jnp.einsum("yas,yat->st", z_by_s, zs) + 0.5 * jnp.einsum(
        "yks,ykt->st", joint * sum_s, sum_s
    )
    ss += 0.5 * jnp.diag(by_cell(_all_sources(own) + f_curvature).sum((0, 1)))
    fs = z_by_f.swapaxes(1, 2) @ zs + zf.swapaxes(1, 2) @ z_by_s
    fs += fleet_of_cell[:, fishing] * by_cell(catch_n + f_curvature)
    f_own = (sources.curvature[CATCH] + f_curvature.sum(2))[:, fishing, None]
    ff = z_by_f.swapaxes(1, 2) @ zf + 0.5 * np.eye(len(fishing))[None] * f_own
    # A recruit, and every fish of the first year, meets itself on both sides of the transpose.
    shared = np.ones((n_years, n_ages, n_ages))
    shared[0] = shared[:, 0, 0] = 0.5
    nn *= shared

    jacobian = cohorts.jacobian(z_by_s, z_by_f)
    by_year = jnp.concatenate([nn[:, :1], nf.swapaxes(1, 2)], axis=1) @ jacobian
    direct = jax.vmap(in_columns, (0, 0, 0, None, None))(
        fs, ff, jnp.arange(n_years), n_years, n_ages
    )
    n_f = n_years * len(fishing)
    leading = jnp.concatenate(
        [by_year[:, 0], nn[0, 1:] @ jacobian[0], jnp.einsum("yas,yap->sp", ns, jacobian)]
    )
    corner = 0.5 * _penalty_hessian(params, data) + jnp.pad(ss, (n_numbers, 0))
    leading += jnp.pad(corner, ((0, 0), (0, n_f)))
    half = jnp.concatenate([leading, (by_year[:, 1:] + direct).reshape(n_f, -1)])
    if "q" in params:
        return half + half.T

    # A catchability in closed form takes up the mean residual of its series.
    weights = objective.index_weights(data)
    total = weights.sum((0, 1))
    weights /= jnp.sqrt(jnp.where(total > 0, total, 1.0))[None, None, :]
    mean_n, mean_z, mean_s = (
        weights.swapaxes(1, 2) @ jnp.split(rows, 3, axis=1)[INDEX] for rows in (sum_n, sum_z, sum_s)
    )
    mean_s = jnp.sum(mean_s + mean_z @ z_by_s, axis=0)
    mean_f = (mean_z @ z_by_f).swapaxes(0, 1).reshape(len(total), n_f)
    mean = jnp.einsum("yba,yap->bp", mean_n, jacobian)
    mean += jnp.pad(jnp.concatenate([mean_s, mean_f], axis=1), ((0, 0), (n_numbers, 0)))
    return half + half.T - mean.T @ mean


def _all_sources(values: Array) -> Array:
    """Added one by one, which fuses with its neighbours as a reduction would not."""
    return values[AGES] + values[CATCH] + values[INDEX]


def _sources(population: Population, params: Params, data: Data) -> SourceDerivatives:
    expected = expect(population, data)
    log_catch = objective.log_catch(population.f, expected.catch, data)
    catch = _derivatives(lambda log_catch: objective.catch_nll(log_catch, params, data), log_catch)
    precision = objective.index_weights(data).sum(2)
    index = -precision * objective.index_residuals(expected.indices, params, data), precision
    ages = data.samples.size, jnp.zeros_like(precision)

    def alive(timings: list[float | None]) -> tuple[Array, Array]:
        ones = jnp.ones_like(population.z)

        def slope(z: Array) -> Array:
            return jax.jvp(lambda z: jnp.log(still_alive(z, timings)), (z,), (ones,))[1]

        return jax.jvp(slope, (population.z,), (ones,))

    sampled, indexed = alive(sample_timings(data)), alive(index_timings(data))
    terms = jnp.stack(expected)
    return SourceDerivatives(
        terms / terms.sum(3, keepdims=True),
        *(jnp.stack(parts) for parts in zip(ages, catch, index, strict=True)),
        *(jnp.stack(parts) for parts in zip(sampled, sampled, indexed, strict=True)),
    )


def _penalty_hessian(params: Params, data: Data) -> Matrix:
    ends = np.cumsum([params[name].size for name in PENALISED])

    def total(logs: Vector) -> Array:
        changed = dict(zip(PENALISED, jnp.split(jnp.exp(logs), ends[:-1]), strict=True))
        return sum_terms(objective.penalties(params | changed, data))

    return jax.hessian(total)(jnp.zeros(ends[-1]))  # they are quadratic, so any point will do


def _derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The first and second derivatives of a function that acts element by element."""
    return jax.jvp(jax.grad(lambda x: function(x).sum()), (x,), (jnp.ones_like(x),))
