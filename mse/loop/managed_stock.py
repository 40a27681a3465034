"""One stock's stages of the closed loop. Each list has an item for each procedure to choose."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from mse.loop.choice import Choice, Common
from mse.loop.fleet_series import FleetSeries, fleet_series
from mse.loop.manager import Manager
from mse.loop.true_status import (
    Present,
    Recent,
    initial_and_yearly_points,
    mix_of,
    points_as_fished,
    true_estimate,
)
from mse.procedures.baseline import Baseline, combined_index, index_series
from mse.procedures.decision import Decision, Evidence, Memory, decide, initial_state
from mse.procedures.plan import Advice
from mse.procedures.timetable import Timetable
from mse.statistics.fleets import JUST_TAKEN
from operating_models.dynamics.baranov import FleetF
from operating_models.dynamics.controls import Controls
from operating_models.dynamics.equilibrium import ReferencePoints
from operating_models.keys import stream, yearly
from operating_models.observations import Observations
from operating_models.stock import History, StockYear, Truth


class Schedule(NamedTuple):
    """What a procedure does in each managed year."""

    cycle: Int[ArrayLike, " year"]  # that of its latest decision
    assessed: Bool[ArrayLike, " year"]
    new_advice: Bool[ArrayLike, " year"]


class Projection(NamedTuple):
    """The managed years of one stock in one replicate. `decisions` has one row for each cycle."""

    truth: Truth
    observations: Observations
    advice: Float[Array, " year"]  # the total in force
    advised: dict[str, Float[Array, " year"]]  # the same as a TAC, an effort and a ratio
    unused_tac: Float[Array, " year"]  # of the TAC as implemented; negative if it was passed
    shortfall: Bool[Array, " year"]  # whether that is over 1% of it
    fleets: FleetSeries
    combined_index: Float[Array, " year"]  # as the procedure combines the indices
    decisions: Decision
    schedule: Schedule
    points: ReferencePoints  # under each year's biology and fleet mix
    initial_points: ReferencePoints  # of the history's last year
    reference: Float[Array, ""]  # the advice that continues the recent fishery
    recent_catch: Float[Array, ""]


class YearAhead(NamedTuple):
    """What is drawn or worked out ahead for a year. Every procedure meets the same draws."""

    position: Array
    noise: PyTree
    implementation: Array
    points: ReferencePoints
    errors: list[PyTree]
    agreed: list[Array | None]


class Carry(NamedTuple):
    """What one cycle hands to the next."""

    state: PyTree
    record: Observations
    recent: Recent
    mix: FleetF
    memory: Memory
    advice: Advice  # for every managed year, as it stands


class Fished(NamedTuple):
    """What a year leaves."""

    truth: Truth
    row: Observations
    group_catch: list[Array]  # tonnes


@dataclasses.dataclass
class ManagedStock:
    """`moves` says, for each procedure, whether the fleets' shares of F can change."""

    name: str
    history: History
    unit_f: FleetF
    choice: Choice
    managers: list[Manager]
    key: PRNGKeyArray
    timetable: Timetable  # of the whole fishery
    n_years: int
    replicate: Array | None

    def __post_init__(self) -> None:
        self.stock, self.past = self.history.stock, self.history.observations
        self.procedures = [manager.procedure for manager in self.managers]
        self.plans = [manager.plan for manager in self.managers]
        # One that fits a model, keeps a state or revises within the year is alone in its choice.
        self.lead = self.procedures[0]
        self.decides = [self.timetable.deciding_as(manager.timetable) for manager in self.managers]
        self.is_due = self.choice.value(self.decides)
        self.calendar = range(self.past.years.stop, self.past.years.stop + self.timetable.n_years)
        self.positions = self.past.n_years + jnp.arange(self.timetable.n_years)
        self.initial_points, self.points = initial_and_yearly_points(self.stock, self.positions)
        self.reference = self.choice.value([plan.reference for plan in self.plans])

    def years_ahead(self) -> YearAhead:
        key, positions = self.key, self.positions
        sources = [procedure.source for procedure in self.procedures]
        implementation = self.choice.value([x.implementation for x in self.procedures])
        return YearAhead(
            positions,
            jax.vmap(self.stock.noise)(yearly(stream(key, "projection"), positions)),
            implementation.multipliers(stream(key, "implementation"), positions),
            self.points,
            [source and source.errors(stream(key, "estimation"), positions) for source in sources],
            [manager.agreed_in(self.calendar) for manager in self.managers],
        )

    def start(self) -> Carry:
        chosen, source, managers = self.choice.value, self.lead.source, self.managers
        record = self.past.extended(self.positions.size)
        last = [x.fixed_in(x.timetable.first_advice - 1, self.reference) for x in managers]
        remembered = source and source.blank_memory(record)
        state = initial_state(self.lead.rule)
        longest_lag = max(procedure.data_lag for procedure in self.procedures)
        return Carry(
            self.history.state,
            record,
            Recent.of(self.history.truth, self.reference).last(longest_lag + 1),
            chosen([manager.baseline_f for manager in managers]),
            Memory(chosen(last), remembered, jnp.full((), jnp.nan, float), state),
            chosen([manager.fixed_by_year(self.calendar, self.reference) for manager in managers]),
        )

    def decide(
        self, year: YearAhead, carry: Carry, is_due: Array, moves: list[bool], so_far: Any
    ) -> tuple[Carry, Advice, Decision]:
        """At the start of a cycle. Also gives the advice in force in each of its years."""

        def decided() -> tuple[Memory, Decision]:
            return self._decision(year, carry, moves, so_far)

        if np.all(self.decides):
            memory, decision = decided()
        else:  # the condition is the same for every replicate, so `vmap` runs one branch only
            memory, decision = jax.lax.cond(
                is_due, decided, lambda: (carry.memory, Decision.none())
            )
        lag = self.choice.value([procedure.implementation_lag for procedure in self.procedures])
        binds = is_due & (self.positions >= year.position + lag)

        def renewed(by_year: Array, new: Array) -> Array:
            return jnp.where(jnp.expand_dims(binds, range(1, by_year.ndim)), new[None], by_year)

        def in_cycle(by_year: Array) -> Array:
            first = year.position - self.past.n_years
            return jax.lax.dynamic_slice_in_dim(by_year, first, self.timetable.width)

        advice = jax.tree.map(renewed, carry.advice, memory.advice)
        return (
            carry._replace(memory=memory, advice=advice),
            jax.tree.map(in_cycle, advice),
            decision,
        )

    def controls(self, year: YearAhead, advice: Advice, **locked: Any) -> list[Controls]:
        """The implementation of the advice."""
        return [plan.controls(advice, year.implementation, **locked) for plan in self.plans]

    def agreed_controls(self, year: YearAhead, **locked: Any) -> tuple[Array, list[Controls]]:
        """Whether a TAC binds in place of advice that is effort, and its implementation."""
        agreed = next(tonnes for tonnes in year.agreed if tonnes is not None)
        tac, plans = jnp.nan_to_num(agreed), [manager.tac_plan for manager in self.managers]
        controls = [
            plan.controls(plan.divided(tac), year.implementation, **locked) for plan in plans
        ]
        return ~jnp.isnan(agreed), controls

    def exposed(self, state: PyTree, year: YearAhead) -> StockYear:
        return StockYear(self.stock, state, year.position, year.noise, self.unit_f)

    def advance(self, now: StockYear, f: FleetF) -> tuple[PyTree, Fished]:
        """Fish for a year, and observe."""
        state, truth, row = self.stock.advance(now.state, now.year, f, now.noise)
        group_catch = []
        for at, group in enumerate(self.plans[0].groups):
            fleets = self.choice.value([plan.groups[at].fleets for plan in self.plans])
            catch = now.catch(f, group.settings.ages) if group.settings.ages else truth.catch
            group_catch.append(jnp.sum(catch.sum(0) * fleets))
        return state, Fished(truth, row, group_catch)

    def after(
        self,
        carry: Carry,
        first: YearAhead,
        length: Array,
        in_force: Advice,
        fished: Fished,
        moves: list[bool],
    ) -> Carry:
        """With a cycle's years on record."""

        def write(values: Array, new: Array) -> Array:
            new = new.astype(values.dtype)
            return jax.lax.dynamic_update_slice_in_dim(values, new, first.position, 0)

        def last_mix() -> FleetF:
            return mix_of(fished.truth.fleet_f[length - 1], carry.mix)

        return carry._replace(
            record=jax.tree.map(write, carry.record, fished.row),
            recent=carry.recent.then(Recent.of(fished.truth, in_force.total), length),
            mix=self.choice.when(moves, last_mix, carry.mix),
        )

    def projection(
        self, years: YearAhead, end: Carry, fished: Fished, decisions: Decision, moves: list[bool]
    ) -> Projection:
        choice, managers, truth = self.choice, self.managers, fished.truth
        years, advice = jax.tree.map(lambda values: values[: self.n_years], (years, end.advice))
        pairs = zip(managers, years.agreed, strict=True)
        advised = choice.value([manager.advised(advice, agreed) for manager, agreed in pairs])
        by_tac = choice.value([manager.tac_plan.by_tac for manager in managers])
        tac = advised["tac"] * years.implementation
        unused = tac - jnp.where(by_tac[None], truth.catch.sum(axis=1), 0.0).sum(axis=1)

        initial_points, points = self._points_met(years, truth.fleet_f, moves)
        return Projection(
            truth=truth,
            observations=fished.row,
            advice=advice.total,
            advised=advised,
            unused_tac=jnp.where(jnp.abs(unused) < JUST_TAKEN * tac, 0.0, unused),
            shortfall=unused > 0.01 * tac,
            fleets=fleet_series(
                *(self.history, self.unit_f, choice, self.plans), advice, truth, fished.group_catch
            ),
            combined_index=self._index(end.record, fished.row),
            decisions=decisions,
            schedule=choice.value([self._schedule(manager) for manager in managers]),
            points=points,
            initial_points=initial_points,
            reference=self.reference,
            recent_catch=choice.value([x.baseline.fleet_catch for x in managers]).sum(),
        )

    def _points_met(
        self, years: YearAhead, f: Float[Array, "year season fleet"], moves: list[bool]
    ) -> tuple[ReferencePoints, ReferencePoints]:
        """Of the history's last year, and under each later year's fleet mix."""
        stock = self.stock

        def as_fished() -> tuple[ReferencePoints, ReferencePoints]:
            positions = jnp.append(years.position[0] - 1, years.position)
            mixes = jnp.concatenate([stock.recent_f[None], f])
            points = points_as_fished(stock.reference_points, stock, positions, mixes)
            return jax.tree.map(lambda x: x[0], points), jax.tree.map(lambda x: x[1:], points)

        return self.choice.when(moves, as_fished, (self.initial_points, years.points))

    def _decision(
        self, year: YearAhead, carry: Carry, moves: list[bool], so_far: Any
    ) -> tuple[Memory, Decision]:
        """`so_far` is what has been seen of this year, by a procedure that revises within it."""
        choice, stock, position = self.choice, self.stock, year.position
        stated = [manager.stated_mix for manager in self.managers]
        mix = choice.value([carry.mix if own is None else own for own in stated])
        has_own = [moving or own is not None for moving, own in zip(moves, stated, strict=True)]
        points = choice.when(has_own, lambda: stock.reference_points(position, mix), year.points)
        present = choice.when(
            [procedure.source is not None for procedure in self.procedures],
            lambda: Present.of(stock, carry.state, position, year.noise, mix, points),
            Present.unknown(stock),
        )
        key = jax.random.fold_in(stream(self.key, "rule"), position)

        def catch_at(f: ArrayLike) -> Array:
            return stock.catch_at(carry.state, position, mix * f / present.mix_f, year.noise)

        def decision_of(
            option: tuple[Manager, PyTree], catch_at: Common
        ) -> tuple[Memory, Decision]:
            manager, error = option
            procedure, plan = manager.procedure, manager.plan
            seen = procedure.seen(carry.record, position)
            if procedure.revise_after_months:
                seen = procedure.seen_at_revision(carry.record, position, so_far)
            recent = carry.recent.last(procedure.data_lag + 1)
            earlier = procedure.status_year == "last_data"
            fleets = plan.assessed, manager.baseline_f
            true = true_estimate(
                stock, position, catch_at, present, recent, points, mix, *fleets, earlier
            )
            whose = self.replicate, self.name, manager.management_in(seen.first_year + position)
            evidence = Evidence(seen, position, true, error, recent.advice[0], key, *whose)
            return decide(procedure, plan, manager.baseline_given(seen), evidence, carry.memory)

        options = list(zip(self.managers, year.errors, strict=True))
        return choice.branch(decision_of, options, catch_at)

    def _index(self, record: Observations, rows: Observations) -> Float[Array, " year"]:
        def index_by(baseline: Baseline) -> Array:
            return combined_index(index_series(rows)[1], baseline)

        seen = record.until(self.past.n_years + self.n_years)
        baselines = [manager.baseline_given(seen) for manager in self.managers]
        alike = [dataclasses.replace(baseline, period_catch=None) for baseline in baselines]
        return self.choice.call(index_by, alike)

    def _schedule(self, manager: Manager) -> Schedule:
        own, years = manager.timetable, np.arange(self.n_years)
        assessed = own.starts[own.decides]
        return Schedule(
            self.timetable.cycle_of(own.starts[own.cycle_of(years)]),
            np.isin(years, assessed),
            np.isin(years, assessed + manager.procedure.implementation_lag),
        )
