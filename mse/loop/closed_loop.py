"""One replicate of one procedure: a scan over management cycles, with the years inside.

A fit sits at the top of a cycle and not behind a condition, which `vmap` would run every year.
The compiler drops whatever a procedure does not read, such as age samples or the true status.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from mse.loop.decision import Decision, Evidence, Memory, decide
from mse.loop.knowledge import Recent, mix_of, true_estimate, yearly_points
from mse.procedures.allocation import Plan
from mse.procedures.baseline import Baseline, baseline_of
from mse.procedures.procedure import Procedure
from operating_models.harvest import Controls, fishing_mortality
from operating_models.keys import stream, yearly
from operating_models.observations import SOURCES, Observations
from operating_models.stock import FleetF, History, ReferencePoints, Truth


class Projection(NamedTuple):
    """The managed years of one replicate. `decisions` has one row for each cycle."""

    truth: Truth
    observations: Observations
    advice: Float[Array, " year"]  # in force
    implemented: Float[Array, " year"]  # with implementation error
    decisions: Decision
    points: ReferencePoints  # under each year's biology and fleet mix
    plan: Plan
    baseline: Baseline


class _Year(NamedTuple):
    """What is drawn or worked out ahead for a year, the same for every procedure."""

    position: Array
    noise: PyTree
    implementation: Array
    error: PyTree
    points: ReferencePoints


class _Carry(NamedTuple):
    state: PyTree
    record: Observations
    recent: Recent
    mix: FleetF
    memory: Memory
    pending: Float[Array, " lag"]  # advice decided and not yet in force


def closed_loop(
    history: History, procedure: Procedure, key: PRNGKeyArray, n_years: int
) -> Projection:
    """Manage a stock for `n_years`. A longer horizon leaves the earlier years as they were."""
    stock, past, source = history.stock, history.observations, procedure.source
    procedure.check(past)
    n_cycles = -(-n_years // procedure.interval)
    positions = past.n_years + jnp.arange(n_cycles * procedure.interval)
    seen = procedure.seen(past, past.n_years)
    baseline = baseline_of(seen, procedure.reference_years, procedure.index_weights)
    plan = procedure.allocation.plan(past, baseline.fleet_catch, procedure.advice)
    years = _Year(
        positions,
        jax.vmap(stock.noise)(yearly(stream(key, "projection"), positions)),
        procedure.implementation.multipliers(stream(key, "implementation"), positions),
        None if source is None else source.errors(stream(key, "estimation"), positions),
        yearly_points(stock, positions),
    )

    def fish(state: PyTree, year: _Year, controls: Controls) -> tuple[PyTree, Truth, Observations]:
        f = fishing_mortality(stock, state, year.position, controls, year.noise)
        return stock.advance(state, year.position, f, year.noise)

    def cycle(carry: _Carry, years: _Year) -> tuple[_Carry, PyTree]:
        first: _Year = jax.tree.map(lambda values: values[0], years)
        seen, locked = procedure.seen(carry.record, first.position), {}
        if procedure.revise_after_months:
            # The year opens under the last TAC. It is fished again below, from the same state.
            opening = plan.controls(carry.memory.advice * first.implementation)
            _, truth, row = fish(carry.state, first, opening)
            n_seasons = procedure.seasons_before_revision(len(truth.fleet_f))
            seen = seen.with_row(first.position, _first_seasons(row, n_seasons))
            locked = {"locked_f": truth.fleet_f, "locked_seasons": n_seasons}

        points = first.points
        if plan.changes_mix:
            points = stock.reference_points(first.position, carry.mix)
        true = true_estimate(
            stock, carry.state, first.position, first.noise, carry.recent, points, carry.mix, plan
        )
        evidence = Evidence(seen, first.position, true, first.error, carry.recent.advice[0])
        memory, decision = decide(procedure, plan, baseline, evidence, carry.memory)
        queue = jnp.append(carry.pending, jnp.full(procedure.interval, memory.advice))
        advice, pending = jnp.split(queue, [procedure.interval])

        def one_year(state: PyTree, inputs: tuple[_Year, Array]) -> tuple[PyTree, PyTree]:
            year, advised = inputs
            controls = plan.controls(advised * year.implementation, **locked)
            state, truth, row = fish(state, year, controls)
            return state, (truth, row)

        state, (truth, rows) = jax.lax.scan(one_year, carry.state, (years, advice))
        record = _written(carry.record, rows, first.position)
        recent = carry.recent.then(Recent.of(truth, advice))
        mix = mix_of(truth.fleet_f[-1], carry.mix) if plan.changes_mix else carry.mix
        return _Carry(state, record, recent, mix, memory, pending), (truth, rows, advice, decision)

    record = past.extended(positions.size)
    recent = Recent.of(history.truth, plan.reference)
    start = _Carry(
        history.state,
        record,
        jax.tree.map(lambda values: values[-procedure.data_lag - 1 :], recent),
        stock.recent_f * plan.efforts(plan.reference)[None],
        Memory(plan.reference, source and source.blank_memory(record), jnp.full((), jnp.nan)),
        jnp.full(procedure.implementation_lag, plan.reference),
    )
    by_cycle = jax.tree.map(lambda x: x.reshape(n_cycles, procedure.interval, *x.shape[1:]), years)
    _, (*by_year, decisions) = jax.lax.scan(cycle, start, by_cycle)
    truth, rows, advice = jax.tree.map(
        lambda x: x.reshape(positions.size, *x.shape[2:])[:n_years], by_year
    )
    points = jax.tree.map(lambda values: values[:n_years], years.points)
    if plan.changes_mix:
        points = yearly_points(stock, positions[:n_years], truth.fleet_f)
    implemented = advice * years.implementation[:n_years]
    return Projection(truth, rows, advice, implemented, decisions, points, plan, baseline)


def _first_seasons(row: Observations, n_seasons: int) -> Observations:
    """A year under way: the catch and effort of its first seasons, and no other data."""

    def reported(source: str, values: Array) -> Array:
        if source not in ("catch", "effort"):
            return jnp.full_like(values, jnp.nan)
        return values.at[n_seasons:].set(jnp.nan)

    present = {name: values for name in SOURCES if (values := getattr(row, name)) is not None}
    return row.replace(**{name: reported(name, values) for name, values in present.items()})


def _written(record: Observations, rows: Observations, position: ArrayLike) -> Observations:
    def write(values: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(values, new.astype(values.dtype), position, 0)

    return jax.tree.map(write, record, rows)
