"""A replicate's years as named series: what was true, observed, estimated, advised and taken."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.loop.closed_loop import Projection
from mse.procedures.baseline import catch_in_tonnes, combined_index, index_series
from mse.procedures.procedure import Procedure
from operating_models.stock import History, ReferencePoints, Truth

# static: equilibria under each year's biology and fleet mix. dynamic: those, scaled by the SSB
# that the same deviates would have left with no catch. initial: fixed at the end of the history.
Basis = Literal["static", "dynamic", "initial"]
Series = dict[str, Float[Array, " year"]]

INDEX_PREFIX = "index:"


def managed_years(
    history: History, projection: Projection, procedure: Procedure, basis: Basis
) -> Series:
    """The columns of the trajectories table. Estimates stand in the years of decisions."""
    truth, plan, decisions = projection.truth, projection.plan, projection.decisions
    points = _initial_points(history) if basis == "initial" else projection.points
    cycle, year_in_cycle = np.divmod(np.arange(truth.ssb.size), procedure.interval)
    decided = {
        name: jnp.where(year_in_cycle == 0, values[cycle], jnp.nan)
        for name, values in decisions._asdict().items()
        if name != "status"
    }
    since_first = np.arange(truth.ssb.size) - procedure.implementation_lag
    rows = projection.observations
    names, indices = index_series(rows)
    relative = projection.advice / plan.reference
    under_tac = jnp.sum(jnp.where(plan.by_tac[None, None], truth.catch, 0.0), axis=(1, 2))
    return {
        **_status(truth, points, basis),
        "biomass": truth.biomass,
        "msy": jnp.broadcast_to(points.msy, truth.ssb.shape),
        "tac": plan.tac(projection.advice),
        "effort": jnp.where(plan.by_effort.any(), relative, jnp.nan),
        "relative_advice": relative,
        "shortfall": under_tac < 0.99 * plan.tac(projection.implemented),
        "observed_catch": jnp.nansum(catch_in_tonnes(rows), axis=1),
        "index": combined_index(indices, projection.baseline),
        "new_advice": jnp.asarray((since_first >= 0) & (since_first % procedure.interval == 0)),
        "assessed": jnp.asarray(year_in_cycle == 0),
        "status": decisions.status[cycle],
        **decided,
        **{INDEX_PREFIX + name: indices[:, i] for i, name in enumerate(names)},
    }


def past_years(history: History, basis: Basis) -> Series:
    """The same status and catch before management, against the last year's reference points."""
    return _status(history.truth, _initial_points(history), basis)


def _status(truth: Truth, points: ReferencePoints, basis: Basis) -> Series:
    ssb0 = truth.unfished_ssb if basis == "dynamic" else points.ssb0
    depletion = truth.ssb / ssb0
    return {
        "ssb": truth.ssb,
        "ssb_ssbmsy": depletion * points.ssb0 / points.ssb_msy,
        "depletion": depletion,
        "f_fmsy": truth.f / points.f_msy,
        "catch": truth.catch.sum(axis=(1, 2)),
    }


def _initial_points(history: History) -> ReferencePoints:
    stock = history.stock
    return stock.reference_points(history.observations.n_years - 1, stock.recent_f)
