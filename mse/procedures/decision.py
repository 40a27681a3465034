"""One decision: estimate, rule, limits, and the fallback when any of them fails."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from estimators.inference.status import Status, succeeded
from mse.procedures.allocation import Plan
from mse.procedures.baseline import Baseline, index_source
from mse.procedures.procedure import Procedure
from mse.procedures.sources import StockEstimate, gives
from mse.procedures.view import ADVICE, View
from operating_models.errors import InputError
from operating_models.observations import Observations

RULE_ADVICE = "The rule's advice"


class Memory(NamedTuple):
    """What managers carry from one decision to the next."""

    advice: Array
    source: PyTree
    recent_f: Array  # the estimated F of an effort multiplier of 1


class Decision(NamedTuple):
    """What a decision leaves on record. Estimates are NaN after a failure or with no estimator."""

    status: Array
    rule_advice: Array
    estimated_biomass: Array
    estimated_b_bmsy: Array
    # Logs of the estimate over the true value.
    biomass_error: Array
    status_error: Array
    msy_catch_error: Array  # of the catch that FMSY would take
    exploitable_error: Array  # of the same biomass, against the exploitable

    @classmethod
    def none(cls) -> "Decision":
        """What stands for a cycle before the first decision."""
        status = jnp.asarray(int(Status.CONVERGED), jnp.int8)
        return cls(status, *[jnp.full((), jnp.nan, float)] * (len(cls._fields) - 1))


class Evidence(NamedTuple):
    """What one decision starts from."""

    seen: Observations
    year: ArrayLike  # its position in the record
    truth: StockEstimate  # for perfect knowledge, shortcuts and scoring; never passed to a rule
    error: PyTree
    last_effort: Array  # the advice in force in the last year of `seen`
    key: PRNGKeyArray


def decide(
    procedure: Procedure,
    plan: Plan,
    baseline: Baseline,
    evidence: Evidence,
    memory: Memory,
    view_type: Callable[..., View] = View,
) -> tuple[Memory, Decision]:
    """The new advice is in the memory. The closed loop and task=advise both decide here."""
    source, estimate = procedure.source, None
    status = jnp.asarray(int(Status.CONVERGED))
    if source is not None:
        estimate, carried = source.estimate(
            evidence.seen, evidence.truth, evidence.error, memory.source
        )
        status = jnp.asarray(estimate.fit_status)
        memory = memory._replace(source=carried)
        if procedure.advice == "effort":
            memory = memory._replace(recent_f=_recent_f(estimate, evidence, memory.recent_f))

    def advice_for(f: ArrayLike) -> Array:
        view.estimated("biomass")
        assert estimate is not None
        if procedure.advice == "tac":
            return estimate.catch_for(f) * plan.managed_share
        if estimate.recent_f is None:
            view.estimated("f_fmsy")
        return jnp.divide(f, memory.recent_f)

    def end_of(source: str) -> ArrayLike:
        return evidence.year - procedure.data_lag - procedure.source_lags.get(source, 0)

    view = view_type(
        evidence.seen,
        memory.advice,
        _reference(baseline, plan),
        baseline,
        end_of(index_source(evidence.seen)),
        estimate,
        advice_for,
        year=evidence.seen.first_year + evidence.year + procedure.implementation_lag,
        key=evidence.key,
        catch_end=end_of("catch"),
        managed=plan.managed,
    )
    wanted = jnp.asarray(procedure.rule.advise(view), float)
    if wanted.shape:
        raise InputError(
            f"{type(procedure.rule).__name__}.advise returned shape {wanted.shape}. It must "
            "return one number; allocation divides that among the fleets."
        )
    status = jnp.where(succeeded(status) & ~jnp.isfinite(wanted), int(Status.NON_FINITE), status)
    usable = succeeded(status)
    wanted = view.step(RULE_ADVICE, jnp.maximum(wanted, 0.0), ADVICE)
    limited = procedure.limits.apply(wanted, view)
    advice = jnp.where(usable, limited, procedure.fallback * memory.advice)
    recorded = (wanted, *_scores(estimate, evidence.truth, plan))
    return memory._replace(advice=advice), Decision(
        status.astype(jnp.int8),
        *(jnp.where(usable, value, jnp.nan).astype(float) for value in recorded),
    )


def _reference(baseline: Baseline, plan: Plan) -> Array:
    if baseline.period_catch is None or plan.advice == "effort":
        return plan.reference
    catch = baseline.period_catch[plan.managed]
    return jnp.where(jnp.isnan(catch).all(), jnp.nan, jnp.nansum(catch))


def _recent_f(estimate: StockEstimate, evidence: Evidence, previous: Array) -> Array:
    """The last estimated F per unit of advised effort. A closed year says nothing of it."""
    if estimate.recent_f is not None:
        return jnp.asarray(estimate.recent_f)
    found = estimate.status.f_fmsy * estimate.status.f_msy / evidence.last_effort
    return jnp.where(
        succeeded(estimate.fit_status) & (evidence.last_effort > 1e-3), found, previous
    )


def _scores(estimate: StockEstimate | None, truth: StockEstimate, plan: Plan) -> list[ArrayLike]:
    if estimate is None:
        return [jnp.nan] * 6
    status, true = estimate.status, truth.status
    # True values are of the whole stock, so an estimate of one area has nothing to be set against.
    if not plan.assessed.all():
        return [status.biomass, status.b_bmsy, *[jnp.nan] * 4]
    msy_catch: ArrayLike = jnp.nan
    if gives(status, "f_msy"):
        msy_catch = estimate.catch_for(status.f_msy) / truth.catch_for(true.f_msy)
    biomass = status.biomass / true.biomass
    ratios = (biomass, status.b_bmsy / true.b_bmsy, msy_catch, biomass / truth.exploitable_share)
    return [status.biomass, status.b_bmsy, *(jnp.log(ratio) for ratio in ratios)]
