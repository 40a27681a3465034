"""The true status, as perfect knowledge gives it and as estimates are scored against it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from estimators.quantities import StockStatus
from mse.procedures.allocation import Plan
from mse.procedures.sources import StockEstimate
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

    def then(self, later: "Recent", n_years: ArrayLike | None = None) -> "Recent":
        """As many years again, once the later ones have passed, or the first `n_years` of them."""

        def shifted(old: Array, new: Array) -> Array:
            passed = new.size if n_years is None else n_years
            return jax.lax.dynamic_slice_in_dim(jnp.append(old, new), passed, old.size)

        return jax.tree.map(shifted, self, later)


def true_estimate(
    stock: Stock,
    state: PyTree,
    year: ArrayLike,
    noise: PyTree,
    recent: Recent,
    points: ReferencePoints,
    mix: FleetF,
    plan: Plan,
    of_last_data_year: bool = False,
) -> StockEstimate:
    """What a faultless assessment would say. `recent` holds one year more than the data lag.

    Where an operating model does not know its own past, the present stands in for it.
    """
    # Fished, since a stock that spawns in every season reports the year's mean.
    _, now, _ = stock.advance(state, year, mix, noise)
    present = Recent.of(now, 0.0)

    def oldest(years: Recent) -> Recent:
        return jax.tree.map(
            lambda old, new: jnp.where(jnp.isnan(old[0]), new, old[0]), years, present
        )

    then = oldest(recent if of_last_data_year else recent.then(present))
    status = StockStatus(
        biomass=then.biomass,
        b_bmsy=then.ssb / points.ssb_msy,
        depletion=then.ssb / points.ssb0,
        dynamic_depletion=then.ssb / then.unfished_ssb,
        b0=points.b0,
        msy=points.msy,
        f_msy=points.f_msy,
        f_fmsy=oldest(recent).f / points.f_msy,
    )

    def catch_for(f: ArrayLike) -> Array:
        catch = stock.catch_at(state, year, mix * f / stock.overall_f(year, mix), noise)
        lagged = then.biomass / jnp.maximum(now.biomass, 1e-100)
        return jnp.sum(jnp.where(plan.assessed[None], catch, 0.0)) * lagged

    at_unit_effort = stock.recent_f * plan.efforts(plan.usual)[None] * stock.f_per_effort(year)
    return StockEstimate(
        status,
        catch_for,
        recent_f=stock.overall_f(year, at_unit_effort),
        exploitable_share=stock.exploitable_share(state, year, mix),
    )


def points_as_fished(
    stock: Stock, years: Int[Array, " year"], f: Float[Array, "year season fleet"]
) -> ReferencePoints:
    """Under each year's biology and fleet mix. A year with no fishing has the recent mix."""
    return jax.lax.map(
        lambda row: stock.reference_points(row[0], mix_of(row[1], stock.recent_f)), (years, f)
    )


def initial_and_yearly_points(
    stock: Stock, years: Int[Array, " year"]
) -> tuple[ReferencePoints, ReferencePoints]:
    """Those of the year before `years`, and of each of them, from one copy of the search.

    The latter are worked out once where nothing can move them.
    """
    distinct = jnp.append(years[0] - 1, years if stock.drifts else years[0])
    points = jax.lax.map(lambda year: stock.reference_points(year, stock.recent_f), distinct)
    return (
        jax.tree.map(lambda values: values[0], points),
        jax.tree.map(lambda values: jnp.broadcast_to(values[1:], years.shape), points),
    )


def mix_of(f: FleetF, otherwise: FleetF) -> FleetF:
    """The pattern of F among fleets, at the size of `otherwise`, which stands in if none fished."""
    fished = f.sum() > 1e-9
    return jnp.where(fished, f * otherwise.sum() / jnp.where(fished, f.sum(), 1.0), otherwise)
