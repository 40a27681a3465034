"""The stock-recruit relation, and the equilibria and MSY that it gives with a year's schedules."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from operating_models.age_structured.schedules import Numbers, Schedules
from operating_models.equations.baranov import survivorship
from operating_models.equations.recruitment import (
    TINY,
    Curve,
    Unbiased,
    compensation_of,
    equilibrium_recruits,
    relative_recruits,
    ricker_steepness_of,
    steepness_of,
)
from operating_models.equations.solving import falling_root, solve_dominant
from operating_models.stock import FleetF, ReferencePoints


class Recruitment(eqx.Module):
    """A curve through (ssb0, r0). It stays where it is when biology changes."""

    r0: ArrayLike  # fish of the first age
    ssb0: ArrayLike  # tonnes
    steepness: ArrayLike
    sigma: ArrayLike
    rho: ArrayLike = 0.0
    curve: Curve = eqx.field(static=True, default="beverton_holt")
    unbiased: Unbiased = eqx.field(static=True, default="mean")

    def expected(self, ssb: ArrayLike) -> Array:
        """Recruits on the curve."""
        return relative_recruits(self.curve, ssb / self.ssb0, self.steepness) * self.r0

    def sustained(self, ssb_per_recruit: Array, regime: ArrayLike) -> Array:
        """Equilibrium recruits when the curve is `regime` times as high. Negative past collapse."""
        ratio = regime * ssb_per_recruit * self.r0 / self.ssb0
        return equilibrium_recruits(self.curve, ratio, self.steepness) * regime * self.r0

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


def per_recruit(schedules: Schedules, f: FleetF) -> Numbers:
    """Equilibrium numbers at the start of the year, for one recruit."""
    z = schedules.z(f)
    if schedules.movement is None:
        return schedules.shares[:, None] * survivorship(z.sum(0))

    n_parts, n_ages = z.shape[1:]
    one_fish = jnp.broadcast_to(jnp.eye(n_parts)[:, :, None], (n_parts, n_parts, n_ages))
    survivors = jax.vmap(lambda numbers: schedules.fish(numbers, f).survivors)(one_fish)
    transitions = survivors.transpose(2, 1, 0)  # age, to, from

    def older(numbers: Array, transition: Array) -> tuple[Array, Array]:
        return jnp.sum(transition * numbers[None, :], 1), numbers

    arriving, younger = jax.lax.scan(older, schedules.shares, transitions[:-1])
    plus_group = solve_dominant(jnp.eye(n_parts) - transitions[-1], arriving[:, None])
    return jnp.concatenate([younger.T, plus_group], axis=1)


def reference_points(
    schedules: Schedules, recruitment: Recruitment, f: FleetF, max_f: ArrayLike, regime: ArrayLike
) -> ReferencePoints:
    """The largest equilibrium catch with the fleet mix of `f`, at an F of up to `max_f`."""
    pattern = f / jnp.maximum(schedules.overall_f(f), TINY)

    def numbers_at(size: Array) -> Numbers:
        numbers = per_recruit(schedules, size * pattern)
        return numbers * recruitment.sustained(schedules.ssb(numbers), regime)

    def catch_at(size: Array) -> Array:
        fishing = schedules.fish(numbers_at(size), size * pattern)
        return size * jnp.sum(pattern * schedules.exploitable(fishing))

    def gain(size: Array) -> Array:
        return jax.jvp(catch_at, (size,), (jnp.ones(()),))[1]

    f_msy = falling_root(gain, jnp.mean(schedules.m), max_f)
    unfished, fished = numbers_at(jnp.zeros(())), numbers_at(f_msy)
    return ReferencePoints(
        ssb0=schedules.ssb(unfished),
        b0=schedules.biomass(unfished),
        msy=catch_at(f_msy),
        ssb_msy=schedules.ssb(fished),
        b_msy=schedules.biomass(fished),
        f_msy=f_msy,
    )
