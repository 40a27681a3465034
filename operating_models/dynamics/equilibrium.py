"""The stock-recruit relation, and the equilibria, SPR and MSY that a year's schedules give."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from operating_models.dynamics.baranov import FleetF, aged, survivorship
from operating_models.dynamics.recruitment import (
    TINY,
    Curve,
    Unbiased,
    compensation_of,
    equilibrium_recruits,
    lognormal,
    relative_recruits,
    ricker_steepness_of,
    steepness_of,
)
from operating_models.dynamics.schedules import BySeason, Fishing, Numbers, Schedules
from operating_models.dynamics.solving import falling_root, peak, solve_dominant


class ReferencePoints(eqx.Module):
    """Equilibria of a stock's own dynamics, in tonnes."""

    ssb0: Float[Array, ""]
    b0: Float[Array, ""]
    msy: Float[Array, ""]
    ssb_msy: Float[Array, ""]
    b_msy: Float[Array, ""]
    f_msy: Float[Array, ""]


class Recruitment(eqx.Module):
    """A curve through (ssb0, r0). It stays where it is when biology changes."""

    r0: ArrayLike  # fish of the first age, in a year
    ssb0: ArrayLike  # tonnes
    steepness: ArrayLike
    sigma: ArrayLike
    rho: ArrayLike = 0.0
    curve: Curve = eqx.field(static=True, default="beverton_holt")
    unbiased: Unbiased = eqx.field(static=True, default="mean")
    # Whether each of a year's recruitments has its own deviate, as `sigma` and `rho` then describe.
    each_season: bool = eqx.field(static=True, default=False)
    level: ArrayLike = 1.0  # a lasting multiplier of recruits, which the equilibria leave out

    def expected(self, ssb: ArrayLike) -> Array:
        """A year's recruits on the curve."""
        return relative_recruits(self.curve, ssb / self.ssb0, self.steepness) * self.r0

    def sustained(self, ssb_per_recruit: Array, regime: ArrayLike) -> Array:
        """Equilibrium recruits when the curve is `regime` times as high. Negative past collapse."""
        ratio = regime * ssb_per_recruit * self.r0 / self.ssb0
        return equilibrium_recruits(self.curve, ratio, self.steepness) * regime * self.r0

    def multiplier(self, deviate: ArrayLike) -> Array:
        """Recruits against those on the curve, from a deviate of variance 1."""
        return lognormal(deviate, self.sigma, self.unbiased) * self.level

    def deviate_of(self, multiplier: ArrayLike) -> Array:
        """The inverse of `multiplier`, or 0 if recruitment does not vary."""
        sigma = jnp.asarray(self.sigma)
        centred = jnp.log(jnp.maximum(multiplier, TINY) / self.multiplier(0.0))
        return jnp.where(sigma > 0, centred / jnp.where(sigma > 0, sigma, 1.0), 0.0)

    def quantities(self) -> dict[str, Array]:
        """True values under the estimators' names."""
        steepness, sigma = jnp.asarray(self.steepness), jnp.asarray(self.sigma)
        slope = compensation_of(steepness)
        # A fit to log recruits with no bias correction estimates the median curve.
        median_slope = slope * jnp.exp(-0.5 * sigma**2) if self.unbiased == "mean" else slope
        return {
            "steepness": steepness,
            "steepness_beverton_holt": steepness,
            "steepness_ricker": steepness,
            "ricker_steepness": ricker_steepness_of(slope),
            "median_steepness": steepness_of(median_slope),
            "sigma_r": sigma,
            "r0": jnp.asarray(self.r0),
        }


class Equilibrium(NamedTuple):
    """A year that repeats itself, for one recruit a year."""

    numbers: Numbers  # at its start
    fishing: Fishing
    ssb: Float[Array, ""]
    biomass: Float[Array, ""]


def per_recruit(schedules: Schedules, f: FleetF) -> Numbers:
    """Equilibrium numbers at the start of the year, for one recruit a year."""
    return _repeating(schedules, schedules.z(f))


def fished(schedules: Schedules, f: FleetF) -> Equilibrium:
    """The equilibrium under constant F, run through the projection's own year."""
    following = jnp.roll(schedules.recruit_shares, -1, 0)

    def renewal(survivors: Numbers, memory: None, period: Array) -> tuple[Numbers, None]:
        return aged(survivors, following[period]), None

    numbers = per_recruit(schedules, f)
    fishing = schedules.fish(numbers, f, renewal)
    return Equilibrium(
        numbers, fishing, schedules.yearly_ssb(fishing), schedules.yearly_biomass(fishing)
    )


def unfished(schedules: Schedules, n_seasons: int) -> Equilibrium:
    """The equilibrium with no fishing."""
    n_fleets = len(schedules.fleet_regions or ()) or schedules.selectivity.shape[1]
    return fished(schedules, jnp.zeros((n_seasons, n_fleets)))


def with_f_weights(schedules: Schedules, n_seasons: int) -> Schedules:
    """Schedules whose overall F weights each part by its unfished numbers at age.

    They keep their year axis, and the weights are the last year's. Weighting by recruits alone
    would overlook a region that fish only move to.
    """
    return dataclasses.replace(schedules, f_weights=unfished_distribution(schedules, n_seasons))


def unfished_distribution(schedules: Schedules, n_seasons: int) -> Numbers:
    """Each part's share of the unfished fish of each age, over the last year of the schedules."""
    numbers = unfished(schedules.in_year(10**6), n_seasons).fishing.mean.sum(0) + TINY
    return numbers / numbers.sum(0, keepdims=True)


def spr(schedules: Schedules, f: FleetF) -> Float[Array, ""]:
    """The spawning potential ratio: SSB per recruit under this F, over that with none."""
    return fished(schedules, f).ssb / fished(schedules, jnp.zeros(f.shape)).ssb


def reference_points(
    schedules: Schedules,
    recruitment: Recruitment,
    f: FleetF,
    max_f: ArrayLike,
    regime: ArrayLike = 1.0,
    target_spr: ArrayLike | None = None,
) -> ReferencePoints:
    """The largest equilibrium catch with the fleet mix of `f`, at an F of up to `max_f`.

    With `target_spr`, the F that leaves that ratio stands for FMSY.
    """
    pattern = f / jnp.maximum(schedules.overall_f(f), TINY)

    def sustained_at(size: Array) -> Float[Array, " 3"]:
        """Catch, SSB and biomass."""
        one = fished(schedules, size * pattern)
        catch = size * jnp.sum(pattern * schedules.exploitable(one.fishing))
        return recruitment.sustained(one.ssb, regime) * jnp.stack([catch, one.ssb, one.biomass])

    def excess_spr(size: Array) -> Array:
        return jnp.log(spr(schedules, size * pattern) / jnp.asarray(target_spr))

    if target_spr is None:
        f_msy, at_msy, at_zero = peak(sustained_at, jnp.mean(schedules.m), max_f)
    else:
        f_msy = falling_root(excess_spr, jnp.mean(schedules.m), max_f)
        at_msy, at_zero = sustained_at(f_msy), sustained_at(jnp.zeros(()))
    (msy, ssb_msy, b_msy), (_, ssb0, b0) = at_msy, at_zero
    return ReferencePoints(ssb0=ssb0, b0=b0, msy=msy, ssb_msy=ssb_msy, b_msy=b_msy, f_msy=f_msy)


def _repeating(schedules: Schedules, z: BySeason) -> Numbers:
    shares, n_periods = schedules.recruit_shares, schedules.recruitments
    if schedules.movement is None and n_periods == 1:
        return shares[0, :, None] * survivorship(z.sum(0))

    transitions = _transitions(schedules, z)
    n_regions = schedules.n_regions

    def carried(numbers: Array, transition: Array) -> Array:
        return jnp.sum(numbers[..., None, :] * transition, -3)

    def older(numbers: Array, transition: Array) -> tuple[Array, Array]:
        return jnp.roll(carried(numbers, transition), 1, 0), numbers[0]

    recruits = shares.reshape(n_periods, n_regions, -1)
    arriving, younger = jax.lax.scan(older, recruits, transitions[:-1])

    # Over a year, the plus group keeps `kept` of its own fish and gains `gained`.
    def period(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> PyTree:
        (kept, gained), (transition, arrivals) = carry, inputs
        return (carried(kept, transition[None]), carried(gained, transition) + arrivals), None

    identity = jnp.broadcast_to(jnp.eye(n_regions)[:, :, None], transitions.shape[2:])
    inputs = (transitions[-1], jnp.roll(arriving, -1, 0))
    (kept, gained), _ = jax.lax.scan(period, (identity, jnp.zeros(recruits.shape[1:])), inputs)
    plus_group = jax.vmap(solve_dominant)((identity - kept).T, gained.T[:, :, None])[:, :, 0].T
    return jnp.concatenate([younger, plus_group[None]]).reshape(z.shape[-1], -1).T


def _transitions(schedules: Schedules, z: BySeason) -> Float[Array, "age period origin to morph"]:
    """The chance that a fish lives through a recruitment period and ends it in each region."""
    seasons = schedules.by_region(jnp.exp(-z))[:, :, None]
    if schedules.movement is not None:
        seasons = seasons * schedules.movement
    seasons = seasons.reshape(schedules.recruitments, -1, *seasons.shape[1:]).swapaxes(0, 1)

    def then(so_far: Array, season: Array) -> tuple[Array, None]:
        return jnp.sum(so_far[:, :, :, None] * season[:, None], 2), None

    whole, _ = jax.lax.scan(then, seasons[0], seasons[1:], unroll=len(seasons) <= 4)
    return jnp.moveaxis(whole, -1, 0)
