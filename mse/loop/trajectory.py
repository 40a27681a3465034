"""A replicate's years as named series: what was true, observed, estimated, advised and taken."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.loop.closed_loop import Projection
from mse.procedures.baseline import catch_in_tonnes, combined_index, index_series
from mse.procedures.procedure import Procedure
from mse.statistics.series import INDEX_PREFIX, Series
from mse.statistics.settings import Statistics
from operating_models.observations import Observations
from operating_models.stock import History, ReferencePoints, Truth

NEARLY = 0.999  # of `max_f`, which a solver meets only to its tolerance


def managed_years(
    history: History, projection: Projection, procedure: Procedure, settings: Statistics
) -> Series:
    """The columns of the trajectories table. Estimates stand in the years of decisions."""
    truth, plan, decisions = projection.truth, projection.plan, projection.decisions
    timetable, years = projection.timetable, np.arange(truth.ssb.size)
    cycle = np.searchsorted(timetable.starts, years, "right") - 1
    decision_years = timetable.starts[timetable.decides]
    assessed = np.isin(years, decision_years)
    decided = {
        name: jnp.where(assessed, values[cycle], jnp.nan)
        for name, values in decisions._asdict().items()
        if name != "status"
    }
    rows = projection.observations
    relative = projection.advice / plan.usual
    on_effort = jnp.isnan(projection.tac) if plan.advice == "effort" else plan.by_effort.any()
    return {
        **status_in(history, truth, projection.initial_points, projection.points, settings),
        "biomass": truth.biomass,
        "tac": projection.tac,
        "effort": jnp.where(on_effort, relative, jnp.nan),
        "relative_advice": jnp.where(~on_effort & (projection.tac == 0), 0.0, relative),
        "shortfall": projection.shortfall,
        "at_max_f": truth.f >= NEARLY * history.stock.max_f,
        "observed_catch": jnp.nansum(catch_in_tonnes(rows), axis=1),
        "index": combined_index(index_series(rows)[1], projection.baseline),
        "new_advice": jnp.asarray(np.isin(years, decision_years + procedure.implementation_lag)),
        "assessed": jnp.asarray(assessed),
        "status": decisions.status[cycle],
        **decided,
        **_indices(rows),
    }


def status_in(
    history: History,
    future: Truth,
    initial: ReferencePoints,
    points: ReferencePoints,
    settings: Statistics,
) -> Series:
    """The status and catch of the years after a history, given each one's reference points."""
    if settings.reference_points == "initial":
        points = initial
    unfished = jnp.append(history.truth.unfished_ssb, future.unfished_ssb)
    status = _status(future, points, unfished, settings)
    return status | {"msy": jnp.broadcast_to(points.msy, future.ssb.shape)}


def past_years(history: History, points: ReferencePoints, settings: Statistics) -> Series:
    """The status, catch and indices before management, against the last reference points."""
    truth = history.truth
    status = _status(truth, points, truth.unfished_ssb, settings)
    return status | _indices(history.observations)


def _status(truth: Truth, points: ReferencePoints, unfished: Array, settings: Statistics) -> Series:
    """`unfished` ends with the years of `truth`, and may begin before them."""
    ssb0 = truth.unfished_ssb if settings.reference_points == "dynamic" else points.ssb0
    depletion = truth.ssb / ssb0
    # Left out unless it is asked for, as it takes a second projection of the stock.
    ssb_f0: Array | float = jnp.nan
    if settings.uses_ssb_f0:
        ssb_f0 = _mean_of_years_before(unfished, settings.unfished_years)[-truth.ssb.size :]
    return {
        "ssb": truth.ssb,
        "ssb_ssbmsy": depletion * points.ssb0 / points.ssb_msy,
        "depletion": depletion,
        "dynamic_depletion": truth.ssb / ssb_f0,
        "f_fmsy": truth.f / points.f_msy,
        "catch": truth.catch.sum(axis=(1, 2)),
    }


def _mean_of_years_before(values: Float[Array, " year"], n_years: int) -> Float[Array, " year"]:
    """Of as many as are known. A year with none before it has its own value."""
    if not n_years:
        return values
    padded = jnp.pad(values, (n_years, 0), constant_values=jnp.nan)
    means = jnp.nanmean(padded[np.arange(values.size)[:, None] + np.arange(n_years)], axis=1)
    return jnp.where(jnp.isnan(means), values, means)


def _indices(rows: Observations) -> Series:
    names, indices = index_series(rows)
    return {INDEX_PREFIX + name: indices[:, i] for i, name in enumerate(names)}
