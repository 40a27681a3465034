"""The true status, as perfect knowledge gives it and as estimates are scored against it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from estimators.quantities import StockStatus
from mse.procedures.sources import StockEstimate
from operating_models.dynamics.baranov import FleetF
from operating_models.dynamics.equilibrium import ReferencePoints
from operating_models.stock import Stock, Truth

PointsOf = Callable[[ArrayLike, FleetF], ReferencePoints]  # from a year and a fleet mix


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

    def last(self, n_years: int) -> "Recent":
        """The newest of them."""
        return jax.tree.map(lambda values: values[-n_years:], self)

    def then(self, later: "Recent", n_years: ArrayLike | None = None) -> "Recent":
        """As many years again, once the later ones have passed, or the first `n_years` of them."""

        def shifted(old: Array, new: Array) -> Array:
            passed = new.size if n_years is None else n_years
            return jax.lax.dynamic_slice_in_dim(jnp.append(old, new), passed, old.size)

        return jax.tree.map(shifted, self, later)


class Present(NamedTuple):
    """What only the stock's dynamics can tell of the year that is about to be fished."""

    year: Recent  # with no year axis
    exploitable_share: Float[Array, ""]
    mix_f: Float[Array, ""]  # the overall F of the fleet mix
    msy_catch: Float[Array, "season fleet"]  # at FMSY

    @classmethod
    def of(
        cls,
        stock: Stock,
        state: PyTree,
        year: ArrayLike,
        noise: PyTree,
        mix: FleetF,
        points: ReferencePoints,
    ) -> "Present":
        # Fished, since a stock that spawns in every season reports the year's mean.
        _, now, _ = stock.advance(state, year, mix, noise)
        share = stock.exploitable_share(state, year, mix)
        mix_f = stock.overall_f(year, mix)
        msy_catch = stock.catch_at(state, year, mix * points.f_msy / mix_f, noise)
        found = cls(Recent.of(now, 0.0), jnp.asarray(share), mix_f, msy_catch)
        return jax.tree.map(lambda values: jnp.asarray(values, float), found)

    @classmethod
    def unknown(cls, stock: Stock) -> "Present":
        """For a procedure with no estimator."""
        nan = jnp.full((), jnp.nan, float)
        return cls(
            Recent(*[nan] * len(Recent._fields)), nan, nan, jnp.full(stock.recent_f.shape, nan)
        )


def true_estimate(
    stock: Stock,
    year: ArrayLike,
    catch_at: Callable[[ArrayLike], Float[Array, "season fleet"]],  # of an overall F
    present: Present,
    recent: Recent,
    points: ReferencePoints,
    mix: FleetF,
    assessed: Bool[np.ndarray, " fleet"],
    baseline_f: FleetF,
    of_last_data_year: bool = False,
) -> StockEstimate:
    """What a faultless assessment would say. `recent` holds one year more than the data lag.

    Where an operating model does not know its own past, the present stands in for it.
    """
    now = present.year

    def oldest(years: Recent) -> Recent:
        return jax.tree.map(lambda old, new: jnp.where(jnp.isnan(old[0]), new, old[0]), years, now)

    then = oldest(recent if of_last_data_year else recent.then(now))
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
        catch = present.msy_catch if f is points.f_msy else catch_at(f)
        lagged = then.biomass / jnp.maximum(now.biomass, 1e-100)
        return jnp.sum(jnp.where(assessed[None], catch, 0.0)) * lagged

    return StockEstimate(
        status,
        catch_for,
        recent_f=stock.overall_f(year, baseline_f * stock.f_per_effort(year)),
        exploitable_share=present.exploitable_share,
        f_at_spr=lambda spr: stock.points_at_spr(year, mix, spr).f_msy,
    )


def points_as_fished(
    points: PointsOf, stock: Stock, years: Int[Array, " year"], f: Float[Array, "year season fleet"]
) -> ReferencePoints:
    """Under each year's biology and fleet mix. A year with no fishing has the recent mix."""
    return jax.lax.map(lambda row: points(row[0], mix_of(row[1], stock.recent_f)), (years, f))


def initial_and_yearly_points(
    stock: Stock,
    years: Int[Array, " year"],
    mix: FleetF | None = None,
    points_of: PointsOf | None = None,
) -> tuple[ReferencePoints, ReferencePoints]:
    """Those of the year before `years`, and of each of them, by default with the recent mix.

    One copy of the search serves both, and is run once where nothing can move the points.
    """
    f, search = stock.recent_f if mix is None else mix, points_of or stock.reference_points
    distinct = jnp.append(years[0] - 1, years if stock.drifts else years[0])
    points = jax.lax.map(lambda year: search(year, f), distinct)
    return (
        jax.tree.map(lambda values: values[0], points),
        jax.tree.map(lambda values: jnp.broadcast_to(values[1:], years.shape), points),
    )


def mix_of(f: FleetF, otherwise: FleetF) -> FleetF:
    """The pattern of F among fleets, at the size of `otherwise`, which stands in if none fished."""
    fished = f.sum() > 1e-9
    return jnp.where(fished, f * otherwise.sum() / jnp.where(fished, f.sum(), 1.0), otherwise)
