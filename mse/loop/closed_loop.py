"""One replicate of one procedure: a scan over management cycles, with the years inside.

The compiler drops whatever a procedure does not read, such as age samples or the true status.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from mse.loop.true_status import (
    Recent,
    initial_and_yearly_points,
    mix_of,
    points_as_fished,
    true_estimate,
)
from mse.procedures.allocation import Plan
from mse.procedures.baseline import Baseline
from mse.procedures.decision import Decision, Evidence, Memory, decide
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs, Timetable, timetable_of
from operating_models.harvest import fishing_mortality
from operating_models.keys import stream, yearly
from operating_models.observations import Observations
from operating_models.stock import FleetF, History, ReferencePoints, Truth


class Projection(NamedTuple):
    """The managed years of one replicate. `decisions` has one row for each cycle."""

    truth: Truth
    observations: Observations
    advice: Float[Array, " year"]  # in force
    tac: Float[Array, " year"]  # NaN where only effort is managed
    shortfall: Bool[Array, " year"]  # of over 1% of the TAC as implemented
    decisions: Decision
    points: ReferencePoints  # under each year's biology and fleet mix
    plan: Plan
    baseline: Baseline
    timetable: Timetable
    initial_points: ReferencePoints  # of the history's last year


class _Year(NamedTuple):
    """What is drawn or worked out ahead for a year, the same for every procedure."""

    position: Array
    noise: PyTree
    implementation: Array
    error: PyTree
    points: ReferencePoints
    agreed: Array | None  # for a procedure that manages effort: a TAC that binds instead, or NaN


class _Carry(NamedTuple):
    state: PyTree
    record: Observations
    recent: Recent
    mix: FleetF
    memory: Memory
    advice: Float[Array, " year"]  # for every managed year, as it stands


def closed_loop(
    history: History,
    procedure: Procedure,
    key: PRNGKeyArray,
    n_years: int,
    fixed: FixedTacs = FixedTacs(),  # noqa: B008
) -> Projection:
    """Manage a stock for `n_years`. A longer horizon leaves the earlier years as they were."""
    stock, past = history.stock, history.observations
    if procedure.biology_from_om:
        procedure = procedure.knowing(stock.biology(past.n_years - 1))
    source = procedure.source
    procedure.check(past)
    timetable = timetable_of(procedure, range(past.years.stop, past.years.stop + n_years), fixed)
    calendar = range(past.years.stop, past.years.stop + timetable.n_years)
    positions = past.n_years + jnp.arange(timetable.n_years)
    baseline, seen = procedure.baseline(past, past.n_years), procedure.seen(past, past.n_years)
    plan = procedure.allocation.plan(seen, baseline.fleet_catch, procedure.advice)
    agreed, agreed_plan = None, plan
    if procedure.advice == "effort":
        if fixed.agreed:
            agreed = jnp.stack([fixed.agreed.get(year, jnp.nan) for year in calendar], dtype=float)
            all_by_tac = dataclasses.replace(procedure.allocation, by_effort=())
            agreed_plan = all_by_tac.plan(seen, baseline.fleet_catch, "tac")
        fixed = FixedTacs()
    initial_points, points = initial_and_yearly_points(stock, positions)
    years = _Year(
        positions,
        jax.vmap(stock.noise)(yearly(stream(key, "projection"), positions)),
        procedure.implementation.multipliers(stream(key, "implementation"), positions),
        None if source is None else source.errors(stream(key, "estimation"), positions),
        points,
        agreed,
    )

    def fish(
        state: PyTree, year: _Year, advice: Array, **locked: Any
    ) -> tuple[PyTree, Truth, Observations]:
        def f_under(plan: Plan, limit: Array) -> FleetF:
            controls = plan.controls(limit * year.implementation, **locked)
            return fishing_mortality(stock, state, year.position, controls, year.noise)

        f = f_under(plan, advice)
        if year.agreed is not None:
            f = jnp.where(
                jnp.isnan(year.agreed), f, f_under(agreed_plan, jnp.nan_to_num(year.agreed))
            )
        return stock.advance(state, year.position, f, year.noise)

    def decision_in(year: _Year, seen: Observations, carry: _Carry) -> tuple[Memory, Decision]:
        position, recent, mix = year.position, carry.recent, carry.mix
        points = stock.reference_points(position, mix) if plan.changes_mix else year.points
        earlier = procedure.status_year == "last_data"
        true = true_estimate(
            stock, carry.state, position, year.noise, recent, points, mix, plan, earlier
        )
        own_key = jax.random.fold_in(stream(key, "rule"), position)
        evidence = Evidence(seen, position, true, year.error, recent.advice[0], own_key)
        return decide(procedure, plan, baseline, evidence, carry.memory)

    def cycle(carry: _Carry, inputs: tuple[_Year, Array, Array]) -> tuple[_Carry, PyTree]:
        years, length, decides = inputs
        first: _Year = jax.tree.map(lambda values: values[0], years)
        seen, locked = procedure.seen(carry.record, first.position), {}
        if procedure.revise_after_months:
            # The year opens under the last TAC. It is fished again below, from the same state.
            _, truth, row = fish(carry.state, first, carry.memory.advice)
            seen = procedure.seen_at_revision(carry.record, first.position, row)
            n_seasons = procedure.seasons_before_revision(len(truth.fleet_f))
            locked = {"locked_f": truth.fleet_f, "locked_seasons": n_seasons * decides}

        if timetable.decides.all():
            memory, decision = decision_in(first, seen, carry)
        else:  # the condition is the same for every replicate, so `vmap` runs one branch only
            memory, decision = jax.lax.cond(
                decides,
                lambda: decision_in(first, seen, carry),
                lambda: (carry.memory, Decision.none()),
            )
        binds = decides & (positions >= first.position + procedure.implementation_lag)
        advice = jnp.where(binds, memory.advice, carry.advice)
        in_force = jax.lax.dynamic_slice_in_dim(
            advice, first.position - past.n_years, timetable.width
        )

        def one_year(state: PyTree, inputs: tuple[_Year, Array]) -> tuple[PyTree, PyTree]:
            year, advised = inputs
            following, truth, row = fish(state, year, advised, **locked)
            if not timetable.is_regular:  # the next cycle does again what runs past a short one
                within = year.position < first.position + length
                following = jax.tree.map(lambda *both: jnp.where(within, *both), following, state)
            return following, (truth, row)

        state, (truth, rows) = jax.lax.scan(one_year, carry.state, (years, in_force))
        record = _written(carry.record, rows, first.position)
        recent = carry.recent.then(Recent.of(truth, in_force), length)
        mix = mix_of(truth.fleet_f[length - 1], carry.mix) if plan.changes_mix else carry.mix
        return _Carry(state, record, recent, mix, memory, advice), (truth, rows, decision)

    record = past.extended(positions.size)
    recent = Recent.of(history.truth, plan.reference)
    last = fixed.in_force(timetable.first_advice - 1, plan.reference)
    start = _Carry(
        history.state,
        record,
        jax.tree.map(lambda values: values[-procedure.data_lag - 1 :], recent),
        stock.recent_f * plan.efforts(plan.usual)[None],
        Memory(last, source and source.blank_memory(record), jnp.full((), jnp.nan, float)),
        fixed.by_year(calendar, plan.reference),
    )
    cycles: PyTree = jax.tree.map(timetable.by_cycle, years), timetable.lengths, timetable.decides
    end, (*by_cycle, decisions) = jax.lax.scan(cycle, start, cycles)
    truth, rows = jax.tree.map(lambda values: timetable.by_year(values)[:n_years], by_cycle)
    years, advice = jax.tree.map(lambda values: values[:n_years], (years, end.advice))
    points = years.points
    if plan.changes_mix:
        points = points_as_fished(stock, years.position, truth.fleet_f)
    tac = plan.tac(advice) if years.agreed is None else years.agreed
    taken = truth.catch[..., np.flatnonzero(agreed_plan.by_tac)].sum(axis=(1, 2))
    shortfall = taken < 0.99 * tac * years.implementation
    return Projection(
        truth,
        rows,
        advice,
        tac,
        shortfall,
        decisions,
        points,
        plan,
        baseline,
        timetable,
        initial_points,
    )


def _written(record: Observations, rows: Observations, position: ArrayLike) -> Observations:
    def write(values: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(values, new.astype(values.dtype), position, 0)

    return jax.tree.map(write, record, rows)
