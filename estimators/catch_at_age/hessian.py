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

Columns = Float[Array, "year age column"]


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


class Cohorts(NamedTuple):
    """The derivatives of log N and Z by the parameters, as linear maps."""

    joining: Float[Array, " year"]  # the share of next year's plus group that is new to it
    z_by_selectivity: Float[Array, "year age cell"]
    z_by_f: Float[Array, "year age fishery"]

    def forward(self) -> tuple[Columns, Columns]:
        """The Jacobians of log N and of Z."""
        z = spread(self.z_by_selectivity, self.z_by_f, self.z_by_f.shape[1])
        n_years, n_ages, size = z.shape

        def step(older: Array, year: tuple[Array, ...]) -> tuple[Array, Array]:
            position, joining, z = year
            numbers = jnp.concatenate([(jnp.arange(size) == position)[None, :], older])
            left = numbers - z
            plus_group = joining * left[-2:-1] + (1 - joining) * left[-1:]
            return jnp.concatenate([left[:-2], plus_group]), numbers

        first = jnp.eye(n_ages - 1, size, n_years)
        return jax.lax.scan(step, first, (jnp.arange(n_years), self.joining, z))[1], z

    def accumulate(self, by_numbers: Columns) -> tuple[Columns, Columns]:
        """The whole effect of each log N, and the part that comes through its survivors."""

        def step(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            joining, direct = year
            carried = jnp.concatenate(
                [later[1:-1], joining * later[-1:], (1 - joining) * later[-1:]]
            )
            return direct + carried, carried

        last = jnp.zeros(by_numbers.shape[1:])
        carried = jax.lax.scan(step, last, (self.joining, by_numbers), reverse=True)[1]
        return by_numbers + carried, carried

    def backward(self, by_state: Float[Array, "year state column"]) -> Array:
        """The transposed Jacobians, times effects of (log N, Z)."""
        by_numbers, by_z = jnp.split(by_state, 2, axis=1)
        whole, carried = self.accumulate(by_numbers)
        by_z -= carried
        by_selectivity = jnp.einsum("yas,yac->sc", self.z_by_selectivity, by_z)
        by_f = jnp.einsum("yag,yac->ygc", self.z_by_f, by_z).reshape(-1, by_z.shape[-1])
        return jnp.concatenate([whole[:, 0], whole[0, 1:], by_selectivity, by_f])


class Sources(NamedTuple):
    """The three sources, each as a function of the log of a sum over ages."""

    shares: Float[Array, "source year fleet age"]  # of each age in that sum
    slope: Float[Array, "source year fleet"]  # the objective's derivative by the log of the sum
    bend: Float[Array, "source year fleet"]  # and its second derivative
    alive_slope: Float[Array, "source year fleet age"]  # of log(share still alive), by Z
    alive_bend: Float[Array, "source year fleet age"]


def spread(by_selectivity: Array, by_f: Array, n_ages: int) -> Array:
    """Columns for all parameters, given each year's for selectivity and for its own F."""
    n_years, n_rows, _ = by_f.shape
    is_own = np.eye(n_years, dtype=bool)[:, None, :, None]
    by_f = jnp.where(is_own, by_f[:, :, None, :], 0.0).reshape(n_years, n_rows, -1)
    by_numbers = jnp.zeros((n_years, n_rows, n_years + n_ages - 1))
    return jnp.concatenate([by_numbers, by_selectivity, by_f], axis=2)


def structured_hessian(params: Params, data: Data, exactness: float | Array) -> Matrix:
    """Of the objective, by the logs of `STRUCTURED`."""
    population = project(params, data)
    sources = _sources(population, params, data)
    (n_years, n_ages), cells, fishing = population.z.shape, data.layout.cells, data.layout.fishing
    applies = data.selection.block[:, cells.fleet] == cells.block[None, :]
    age_of_cell = np.eye(n_ages)[:, cells.age][None]

    def in_cells(values: Array) -> Array:
        """From (..., year, fleet, age) to (..., year, cell)."""
        picked = values[..., cells.fleet, cells.age]
        return jnp.where(jnp.broadcast_to(applies, picked.shape), picked, 0.0)

    f = population.f[:, :, None] * population.selectivity
    survivors = population.numbers * jnp.exp(-population.z)
    joining = survivors[:, -2] / survivors[:, -2:].sum(1)
    cohorts = Cohorts(joining, age_of_cell * in_cells(f)[:, None], f[:, fishing].swapaxes(1, 2))

    # First derivatives, which weigh the curvature of the plus group and of Z itself.
    pull = (sources.slope[..., None] * sources.shares).at[AGES].add(-data.samples.counts)
    pull *= exactness
    whole, carried = (part[..., 0] for part in cohorts.accumulate(pull.sum((0, 2))[..., None]))
    f_bend = (jnp.sum(pull * sources.alive_slope, (0, 2)) - carried)[:, None, :] * f
    merging = jnp.append(whole[1:, -1], 0.0) * joining * (1 - joining)
    contrast = np.tile(np.eye(n_ages)[-2] - np.eye(n_ages)[-1], 2) * np.repeat([1, -1], n_ages)

    # In the logs of a sum's terms, a source's Hessian is diag(own) + joint x shares shares'.
    slope = sources.slope * jnp.array([1.0, exactness, exactness])[:, None, None]
    own, joint = slope[..., None] * sources.shares, sources.bend - slope
    by_state = jnp.concatenate([sources.shares, sources.shares * sources.alive_slope], axis=3)
    by_cell = in_cells(sources.shares)
    joint_by_cell = joint[:, :, cells.fleet] * by_cell
    own_z = own * sources.alive_slope
    own_zz = own_z * sources.alive_slope + pull * sources.alive_bend
    nn, nz, zz = (jax.vmap(jnp.diag)(part.sum((0, 2))) for part in (own, own_z, own_zz))
    state_state = (
        jnp.einsum("kygv,kygw->yvw", joint[..., None] * by_state, by_state)
        + jnp.block([[nn, nz], [nz, zz]])
        + merging[:, None, None] * np.outer(contrast, contrast)[None]
    )
    state_cell = jnp.sum(joint_by_cell[..., None] * by_state[:, :, cells.fleet], 0).swapaxes(1, 2)
    state_cell += jnp.concatenate(
        [age_of_cell * in_cells(part.sum(0))[:, None] for part in (own, own_z)], axis=1
    )
    catch_bend = sources.bend[CATCH][:, :, None]
    state_f = (catch_bend * by_state[CATCH])[:, fishing].swapaxes(1, 2)

    # Selectivity and F also act directly, and not only through the state.
    same_block = cells.block[:, None] == cells.block[None, :]
    cell_cell = same_block * jnp.einsum("kys,kyt->st", joint_by_cell, by_cell)
    cell_cell += jnp.diag(in_cells(own.sum(0) + f_bend).sum(0))
    is_of_fleet = (fishing[:, None] == cells.fleet[None, :])[None]
    f_cell = is_of_fleet * in_cells(catch_bend * sources.shares[CATCH] + f_bend)[:, None, :]
    f_cell = f_cell.reshape(n_years * len(fishing), len(cells.age))
    f_f = jnp.diag((sources.bend[CATCH] + f_bend.sum(2))[:, fishing].ravel())
    n_numbers = n_years + n_ages - 1
    direct = jnp.pad(jnp.block([[cell_cell, f_cell.T], [f_cell, f_f]]), (n_numbers, 0))

    jacobian = jnp.concatenate(cohorts.forward(), axis=1)
    half = cohorts.backward(0.5 * state_state @ jacobian + spread(state_cell, state_f, n_ages))
    matrix = half + half.T + direct

    if "q" not in params:  # a catchability in closed form takes up each series' mean residual
        weights = objective.index_weights(data)
        mean = cohorts.backward(jnp.einsum("ygw,ygb->ywb", by_state[INDEX], weights))
        by_cells = jnp.sum(by_cell[INDEX][:, :, None] * weights[:, cells.fleet], axis=0)
        mean = mean.at[n_numbers : n_numbers + len(by_cells)].add(by_cells)
        total = weights.sum((0, 1))
        matrix -= (mean / jnp.where(total > 0, total, 1.0)[None, :]) @ mean.T
    penalties = _penalty_hessian(params, data)
    return matrix + jnp.pad(penalties, (0, len(matrix) - len(penalties)))


def _sources(population: Population, params: Params, data: Data) -> Sources:
    expected = expect(population, data)
    log_catch = objective.log_catch(population.f, expected.catch, data)
    catch = _derivatives(lambda log_catch: objective.catch_nll(log_catch, params, data), log_catch)
    precision = objective.index_weights(data).sum(2)
    index = -precision * objective.index_residuals(expected.index, params, data), precision
    ages = data.samples.size, jnp.zeros_like(precision)

    def alive(timings: list[float | None]) -> tuple[Array, Array]:
        ones = jnp.ones_like(population.z)

        def slope(z: Array) -> Array:
            return jax.jvp(lambda z: jnp.log(still_alive(z, timings)), (z,), (ones,))[1]

        return jax.jvp(slope, (population.z,), (ones,))

    sampled, indexed = alive(sample_timings(data)), alive(index_timings(data))
    terms = jnp.stack(expected)
    return Sources(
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
