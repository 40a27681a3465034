"""One decision on real data, by the code that decides in the closed loop."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from estimators.estimator import Likelihood
from estimators.inference.problem import Problem
from estimators.inference.uncertainty import fit_and_estimate
from estimators.quantities import StockStatus
from mse.advice.worksheet import STATUS_LABELS, Entry, Worksheet
from mse.procedures.allocation import Plan
from mse.procedures.baseline import Baseline
from mse.procedures.decision import Decision, Evidence, Memory, decide
from mse.procedures.procedure import Procedure
from mse.procedures.sources import Perfect, Shortcut, StockEstimate
from mse.running.mapping import call_once
from operating_models.errors import InputError
from operating_models.observations import Observations


class Request(NamedTuple):
    """What is asked of one procedure. Years are calendar years."""

    advice_year: int  # the first that the advice binds
    managed_from: int  # the baseline is that seen at the start of this year
    last: float | None  # the advice in force; by default the recent catch, or an effort of 1
    assessment: Mapping[str, float]  # the status, for a procedure whose own is simulated


@dataclasses.dataclass(frozen=True)
class Advised:
    """A decision and its workings, as plain arrays."""

    procedure: Procedure
    request: Request
    seen: Observations  # ends with the last year that the procedure sees
    at_baseline: Observations  # what it saw when its baseline was set
    baseline: Baseline
    plan: Plan
    decision: Decision
    advice: float  # after the limits, or the fallback
    entries: dict[Entry, np.ndarray]
    params: Any = None  # of a fit, as are the estimates
    estimates: Any = None

    def read(self, label: str) -> bool:
        """Whether the rule or its limits used an entry."""
        return any(entry.label == label for entry in self.entries)


def simulates_status(procedure: Procedure) -> bool:
    """Whether the closed loop stands in for an assessment that is made outside the procedure."""
    return isinstance(procedure.estimator, Perfect | Shortcut)


def advised(procedure: Procedure, record: Observations, request: Request) -> Advised:
    """Hide what the procedure's lags hide, and decide."""
    if simulates_status(procedure):
        if not request.assessment:
            raise InputError(
                "Its stock status is simulated, so tables cannot drive it. Give the results of "
                f"the real assessment under `assessment`: any of {', '.join(STATUS_LABELS)}, as "
                "in assessment.depletion=0.45."
            )
        procedure = procedure.with_source(Perfect())
    record = jax.tree.map(jnp.asarray, record)
    position = request.advice_year - procedure.implementation_lag - record.first_year
    seen = _seen(procedure, record, position)
    procedure.check(seen)
    procedure.check_reference_period(range(seen.first_year, seen.years.stop + procedure.data_lag))
    start = request.managed_from - record.first_year
    baseline, at_baseline = procedure.baseline(record, start), procedure.seen(record, start)
    plan = procedure.allocation.plan(at_baseline, baseline.fleet_catch, procedure.advice)
    last = request.last
    if last is None:
        last = _recent_level(procedure, record, position, plan)

    inputs = seen, at_baseline, baseline, position, float(last), dict(request.assessment)
    decision, advice, entries, (params, estimates) = call_once(_decided, procedure, *inputs)
    seen, at_baseline, baseline = jax.device_get((seen, at_baseline, baseline))
    known = seen, at_baseline, baseline
    return Advised(
        procedure, request, *known, plan, decision, float(advice), dict(entries), params, estimates
    )


def _decided(
    procedure: Procedure,
    seen: Observations,
    at_baseline: Observations,
    baseline: Baseline,
    position: int,
    last: Array,
    assessment: Mapping[str, Any],
) -> PyTree:
    key, source = jax.random.key(0), procedure.source
    plan = procedure.allocation.plan(at_baseline, baseline.fleet_catch, procedure.advice)
    errors = source and source.errors(key, jnp.array([position]))
    error = jax.tree.map(lambda values: values[0], errors)
    evidence = Evidence(seen, position, _given(assessment), error, last, key)
    memory = Memory(last, source and source.blank_memory(seen), jnp.full((), jnp.nan))
    entries: dict[Entry, Array] = {}
    worksheet = functools.partial(Worksheet, entries=entries)
    memory, decision = decide(procedure, plan, baseline, evidence, memory, worksheet)
    fitted: tuple = None, None
    if isinstance(procedure.estimator, Likelihood):
        problem = Problem(procedure.estimator, seen)
        _, estimates = fit_and_estimate(problem, fitted=memory.source, refits=False)
        fitted = memory.source.params, estimates
    return decision, memory.advice, list(entries.items()), fitted


def _seen(procedure: Procedure, record: Observations, position: int) -> Observations:
    end, year = position - procedure.data_lag, record.first_year + position
    if end < 1:
        raise InputError(
            f"Its advice for {year + procedure.implementation_lag} uses data to "
            f"{record.first_year + end - 1}, and these begin in {record.first_year}. Give "
            "advice_year as a calendar year."
        )
    seen = procedure.seen(record, position)
    if procedure.revise_after_months:
        if position >= record.n_years:
            raise InputError(
                f"It sets the TAC for {year} from the catch and effort of that year's first "
                f"{procedure.revise_after_months} months. Add them, or change advice_year."
            )
        row = jax.tree.map(lambda values: values[position], record)
        seen, end = procedure.seen_at_revision(record, position, row), end + 1
    return jax.tree.map(lambda values: values[:end], seen)


def _recent_level(procedure: Procedure, record: Observations, position: int, plan: Plan) -> float:
    if procedure.advice == "effort":
        return 1.0
    catch = procedure.seen(record, position).catch
    if catch is None or jnp.isnan(catch[..., plan.managed]).all():
        return np.nan
    return float(procedure.baseline(record, position).fleet_catch[plan.managed].sum())


def _given(assessment: Mapping[str, float]) -> StockEstimate:
    status = StockStatus(**{"biomass": np.nan, **assessment})
    return StockEstimate(status, lambda f: -jnp.expm1(jnp.negative(f)) * status.biomass)
