"""The true status, as perfect knowledge gives it and as estimates are scored against it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from estimators.quantities import StockStatus
from mse.procedures.allocation import Plan
from mse.procedures.sources import Estimate
from operating_models.stock import FleetF, ReferencePoints, Stock, Truth


class Recent(NamedTuple):
    """The last few years, newest last: as many as a lagged assessment reaches back."""

    ssb: Float[Array, " year"]
    biomass: Float[Array, " year"]
    unfished_ssb: Float[Array, " year"]
    f: Float[Array, " year"]
    advice: Float[Array, " year"]

    @classmethod
    def of(cls, truth: Truth, advice: ArrayLike) -> "Recent":
        advice = jnp.broadcast_to(advice, truth.f.shape)
        return cls(truth.ssb, truth.biomass, truth.unfished_ssb, truth.f, advice)

    def then(self, later: "Recent") -> "Recent":
        """As many years again, once the later ones have passed."""
        return jax.tree.map(lambda old, new: jnp.append(old, new)[-old.size :], self, later)


def true_estimate(
    stock: Stock,
    state: PyTree,
    year: ArrayLike,
    noise: PyTree,
    recent: Recent,
    points: ReferencePoints,
    mix: FleetF,
    plan: Plan,
) -> Estimate:
    """What a faultless assessment would say. `recent` holds one year more than the data lag."""
    _, now, _ = stock.advance(state, year, jnp.zeros_like(mix), noise)
    then = jax.tree.map(lambda values: values[0], recent.then(Recent.of(now, 0.0)))
    status = StockStatus(
        biomass=then.biomass,
        b_bmsy=then.ssb / points.ssb_msy,
        depletion=then.ssb / points.ssb0,
        dynamic_depletion=then.ssb / then.unfished_ssb,
        b0=points.b0,
        msy=points.msy,
        f_msy=points.f_msy,
        f_fmsy=recent.f[0] / points.f_msy,
    )

    def catch_for(f: ArrayLike) -> Array:
        catch = stock.catch_at(state, year, mix * f / stock.overall_f(year, mix), noise)
        lagged = then.biomass / jnp.maximum(now.biomass, 1e-100)
        return jnp.sum(jnp.where(plan.assessed[None], catch, 0.0)) * lagged

    at_unit_effort = stock.recent_f * plan.efforts(plan.reference)[None] * stock.f_per_effort(year)
    return Estimate(status, catch_for, recent_f=stock.overall_f(year, at_unit_effort))


def yearly_points(
    stock: Stock, years: Int[Array, " year"], f: Float[Array, "year season fleet"] | None = None
) -> ReferencePoints:
    """Reference points under each year's biology, and its fleet mix if `f` is given.

    They are worked out once where nothing can move them. A year with no fishing has the recent mix.
    """
    if f is not None:
        return jax.lax.map(
            lambda row: stock.reference_points(row[0], mix_of(row[1], stock.recent_f)), (years, f)
        )
    if stock.drifts:
        return jax.lax.map(lambda year: stock.reference_points(year, stock.recent_f), years)
    points = stock.reference_points(years[0], stock.recent_f)
    return jax.tree.map(lambda value: jnp.broadcast_to(value, years.shape), points)


def mix_of(f: FleetF, otherwise: FleetF) -> FleetF:
    """The pattern of F among fleets, at the size of `otherwise`, which stands in if none fished."""
    fished = f.sum() > 1e-9
    return jnp.where(fished, f * otherwise.sum() / jnp.where(fished, f.sum(), 1.0), otherwise)
