"""Likelihood profiles of one parameter, and the intervals that they give."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from estimators.inference.fitting import Fit, optimum
from estimators.inference.laplace import Mode
from estimators.inference.optimiser import Vector
from estimators.inference.problem import Problem
from estimators.inference.status import Status

Z_95 = 1.959963984540054
FARTHEST = 15.0  # working units beyond which an interval is called open


class ProfilePoint(NamedTuple):
    """The best fit with one working value held."""

    nll: Array
    slope: Array  # of the profile, by the held working value
    working: Vector
    mode: Mode | None


def profile_point(problem: Problem, fit: Fit, position: ArrayLike, held: Array) -> ProfilePoint:
    """Refit from `fit` with the working vector's element at `position` set to `held`."""
    problem = problem.keeping_determinant(fit.gauss_newton).holding(position, held)
    search, effects, _ = optimum(problem, fit)
    mode = None if effects is None else effects.mode
    return ProfilePoint(search.value, search.gradient[position], search.point, mode)


def profile(
    problem: Problem, fit: Fit, position: ArrayLike, grid: Float[Array, " point"]
) -> ProfilePoint:
    """`profile_point` along a grid of working values."""
    return jax.lax.map(lambda held: profile_point(problem, fit, position, held), grid)


def profile_interval(problem: Problem, fit: Fit, name: str) -> Float[Array, " 2"]:
    """The 95% interval of a scalar parameter. It ends on a bound that the data do not reject."""
    position = problem.positions()[name].start
    centre = fit.working[position]
    se = jnp.sqrt(fit.covariance[position, position])
    has_optimum = fit.status <= int(Status.NOT_IDENTIFIED)
    first = jnp.where(se > 0, jnp.minimum(Z_95 * se, 1.0), 0.1)

    def end(side: tuple[Array, Array]) -> Array:
        sign, bound = side
        reach = jnp.minimum(jnp.abs(bound - centre), FARTHEST)

        # Safeguarded Newton on the root of the deviance, which is nearly linear in the distance.
        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            distance, inside, outside, _, count, working = carry
            nearby = eqx.tree_at(lambda fit: fit.working, fit, working)
            point = profile_point(problem, nearby, position, centre + sign * distance)
            root = jnp.sqrt(2 * jnp.maximum(point.nll - fit.nll, 0.0))
            is_inside = root < Z_95
            inside = jnp.where(is_inside, distance, inside)
            outside = jnp.where(is_inside, outside, distance)
            guess = distance + (Z_95 - root) * root / (sign * point.slope)
            fallback = jnp.where(jnp.isinf(outside), 3 * distance, 0.5 * (inside + outside))
            is_usable = (guess > inside) & (guess < jnp.minimum(outside, 5 * distance))
            following = jnp.minimum(jnp.where(is_usable, guess, fallback), reach)
            is_close = jnp.abs(root - Z_95) < 1e-3  # Newton's next guess squares that error
            following = jnp.where(is_close & ~is_usable, distance, following)
            done = is_close | (inside >= reach) | (outside - inside < 1e-7)
            working = jnp.where(is_inside, point.working, working)
            return following, inside, outside, done, count + 1, working

        zero, far = jnp.zeros(()), jnp.asarray(jnp.inf, float)
        skip = ~(reach > 0) | ~has_optimum
        start: tuple[Array, ...] = (jnp.minimum(first, reach), zero, far, skip, zero, fit.working)
        distance = jax.lax.while_loop(lambda c: ~c[3] & (c[4] < 30), step, start)[0]
        return jnp.where(distance >= reach, bound, centre + sign * distance)

    bounds = jnp.stack([problem.box.lower[position], problem.box.upper[position]])
    ends = jax.lax.map(end, (jnp.array([-1.0, 1.0]), bounds))
    return jnp.where(has_optimum, problem.declared[name].scale.natural(ends), jnp.nan)
