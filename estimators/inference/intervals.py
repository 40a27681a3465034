"""95% intervals that follow the likelihood along each parameter that is on or near a bound.

The normal approximation takes a parameter on a bound as known, and is poor near one. So each such
parameter is held at a few values on either side of its estimate, and the rest are refitted. Where
that costs a deviance d out of the c that an interval allows, a quantity may still lie

    its refitted value  +-  sqrt(c - d) standard errors,

and its interval is the span of all these. That is its profile-likelihood interval if it is normal
given the held parameter. One loop makes the fit and every refit, so they are compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.inference import delta_method, laplace
from estimators.inference.critical_values import Z_95, Sample
from estimators.inference.delta_method import Errors, Values
from estimators.inference.fitting import Fit, fit, unfitted
from estimators.inference.linalg import times
from estimators.inference.optimiser import Vector, select
from estimators.inference.problem import Problem
from estimators.inference.status import Status, succeeded
from estimators.parameters import LINKS, Link

NEAR = 3.5  # standard errors from a bound, within which a parameter is followed
MOST_FOLLOWED = 8
FARTHEST = 15.0  # working units beyond which an interval is called open
FIRST_ROOT = 1.1  # the root of the deviance at which a side's first refit aims
# How near its target that root must come, and in how many refits: for the span, and for the ends
# of a parameter's own profile. Newton's next guess, which is what is reported, squares the error.
ROUGH, ROUGH_REFITS = 0.25, 8
EXACT, EXACT_REFITS = 1e-3, 30
BETWEEN = np.linspace(0, 1, 13)  # where the span is measured, from one refit to the next


class Intervals(NamedTuple):
    """A fit, and the uncertainty of some values."""

    fit: Fit
    errors: Errors
    lower: Values
    upper: Values
    ends: Float[Array, "2 free"]  # of each working value's profile interval; NaN if not followed


class _Point(NamedTuple):
    """A fit along a profile. `centre` and `se` are on each value's link scale."""

    fit: Fit
    distance: Array  # of the held working value from its estimate
    deviance: Array
    centre: Values
    se: Values


class _Side(NamedTuple):
    """The search for one end of one parameter's profile."""

    number: Array  # twice the parameter's position, and 1 more for its upper side
    inside: _Point  # the farthest that the interval is known to hold
    outside: Array  # the least distance that it is known not to
    distance: Array  # the next to try
    refits: Array
    is_refining: Array  # the span is found, and the parameter's own end is being made exact


class _Progress(NamedTuple):
    found: Intervals
    sample: Sample
    is_near: Bool[Array, " free"]
    waiting: Bool[Array, " side"]
    side: _Side
    is_first: Array


def intervals(
    problem: Problem,
    report: Callable[[Vector, Any], Values],
    links: Sequence[Link],
    profiled: Bool[np.ndarray, " free"],
    fitted: Fit | None = None,
    follows: ArrayLike = True,
) -> Intervals:
    """Fit, unless given `fitted`, and find intervals for `report(working, states)`.

    The `profiled` values are always followed, and their own ends are exact for a deviance of 3.84.
    With `follows` false, which may be traced, none is.
    """
    scales = _Scales(np.asarray(links, str))

    def step(progress: _Progress) -> _Progress:
        is_first, side = progress.is_first, progress.side
        chosen, warm = _refit_of(problem, progress.found.fit, side)
        result = fit(_select(is_first, problem, chosen), select(is_first, start.found.fit, warm))
        if fitted is not None:
            result = select(is_first, fitted, result)
        errors = delta_method.errors(problem, result, report)

        sample = Sample.of(problem, result)
        centre, se = scales.linked(errors.value, errors.variance)
        reach = sample.reach() * se
        lower, upper = scales.natural(jnp.stack([centre - reach, centre + reach]))
        is_near = _near_bounds(problem, result)
        is_followed = (is_near | (profiled & problem.box.movable & _has_optimum(result))) & follows
        bounds = jnp.stack([problem.box.lower, problem.box.upper])
        found = Intervals(
            result, errors, lower, upper, jnp.where(is_followed[None], bounds, jnp.nan)
        )
        waiting = (is_followed[None] & (bounds != result.working[None])).T.ravel()
        begun = _Progress(found, sample, is_near, waiting, side, jnp.asarray(False))
        point = _Point(result, side.distance, jnp.zeros(()), centre, se)
        advanced, has_ended = _advance(problem, progress, point, profiled, scales)
        progress = select(is_first, begun, advanced)
        following = _next_side(problem, progress, scales)
        return progress._replace(side=select(is_first | has_ended, following, progress.side))

    start = _before_fitting(problem, len(links))
    return jax.lax.while_loop(lambda p: p.is_first | jnp.any(p.waiting), step, start).found


class _Scales(NamedTuple):
    """The link of each value."""

    links: np.ndarray

    def linked(self, values: Values, variances: Values) -> tuple[Values, Values]:
        se = jnp.sqrt(jnp.maximum(variances, 0.0))
        centre, linked_se = jax.jvp(lambda at: self._each("working", at), (values,), (se,))
        return centre, jnp.where(se == 0, 0.0, linked_se)

    def natural(self, linked: Array) -> Array:
        return self._each("natural", linked)

    def _each(self, direction: str, values: Array) -> Array:
        mapped = values
        for link, scale in LINKS.items():
            if link in self.links:
                applies = np.broadcast_to(self.links == link, values.shape)
                mapped = jnp.where(applies, getattr(scale, direction)(values), mapped)
        return mapped


def _before_fitting(problem: Problem, count: int) -> _Progress:
    empty, size = unfitted(problem), len(problem.start)
    zero, values, whole = jnp.zeros(()), jnp.zeros(count), jnp.zeros((), int)
    errors = Errors(values, values, jnp.zeros((count, size)))
    ends = jnp.zeros((2, size))
    found = Intervals(empty, errors, values, values, ends)
    point = _Point(empty, zero, zero, values, values)
    side = _Side(whole, point, zero, zero, whole, jnp.asarray(False))
    flags = jnp.zeros(size, bool), jnp.zeros(2 * size, bool)
    return _Progress(found, Sample(zero, zero), *flags, side, jnp.asarray(True))


def _near_bounds(problem: Problem, best: Fit) -> Bool[Array, " free"]:
    box = problem.box
    room = jnp.stack([best.working - box.lower, box.upper - best.working], axis=1)
    nearness = jnp.where(best.on_bound, 0.0, room.min(1) / jnp.sqrt(jnp.diag(best.covariance)))
    is_near = box.movable & (nearness < NEAR) & succeeded(best.status)
    nearness = jnp.where(is_near, nearness + 1e-9 * np.arange(len(room)), jnp.inf)
    return is_near & (jnp.sum(nearness[None, :] < nearness[:, None], axis=1) < MOST_FOLLOWED)


def _course(problem: Problem, best: Fit, number: Array) -> tuple[Array, Array, Array]:
    """A side's parameter, its direction and its bound."""
    position, is_upper = number // 2, number % 2 == 1
    bound = jnp.where(is_upper, problem.box.upper[position], problem.box.lower[position])
    return position, jnp.where(is_upper, 1.0, -1.0), bound


def _room(problem: Problem, best: Fit, number: Array) -> Array:
    position, _, bound = _course(problem, best, number)
    return jnp.minimum(jnp.abs(bound - best.working[position]), FARTHEST)


def _next_side(problem: Problem, progress: _Progress, scales: _Scales) -> _Side:
    best, errors = progress.found.fit, progress.found.errors
    number = jnp.argmax(progress.waiting)
    position = number // 2
    variance, slope = best.covariance[position, position], jnp.abs(best.gradient[position])
    explained = jnp.where(variance > 0, errors.covariance[:, position] ** 2 / variance, 0.0)
    centre, se = scales.linked(errors.value, errors.variance - explained)
    # From a bound, the deviance rises by the gradient as well as by the curvature.
    bend = jnp.maximum(best.hessian[position, position], 0.0)
    from_bound = FIRST_ROOT**2 / (slope + jnp.sqrt(slope**2 + bend * FIRST_ROOT**2))
    distance = jnp.where(variance > 0, FIRST_ROOT * jnp.sqrt(variance), from_bound)
    distance = jnp.minimum(jnp.fmin(distance, 1.0), _room(problem, best, number))
    inside = _Point(best, jnp.zeros(()), jnp.zeros(()), centre, se)
    far, none = jnp.asarray(jnp.inf, float), jnp.zeros((), int)
    return _Side(number, inside, far, distance, none, jnp.asarray(False))


def _refit_of(problem: Problem, best: Fit, side: _Side) -> tuple[Problem, Fit]:
    """The problem with the parameter held, and a start where the last Hessian expects the rest."""
    position, sign, _ = _course(problem, best, side.number)
    near, held = side.inside.fit, best.working[position] + sign * side.distance
    held = jnp.clip(held, problem.box.lower[position], problem.box.upper[position])
    variance = near.covariance[position, position]
    slopes = -times(near.covariance, near.hessian[:, position])
    slopes = jnp.where(variance > 0, near.covariance[position] / variance, slopes)
    shift = jnp.nan_to_num(slopes * (held - near.working[position]))
    shift /= jnp.maximum(jnp.max(jnp.abs(shift)), 1.0)
    warm = eqx.tree_at(lambda fit: fit.working, near, near.working + shift)
    chosen = problem.holding(position, held)
    return eqx.tree_at(lambda p: p.gauss_newton, chosen, jnp.asarray(near.gauss_newton)), warm


def _advance(
    problem: Problem, progress: _Progress, point: _Point, profiled: np.ndarray, scales: _Scales
) -> tuple[_Progress, Array]:
    """Take in a refit. Returns the progress, and whether its side has ended."""
    found, side = progress.found, progress.side
    position, sign, bound = _course(problem, found.fit, side.number)
    room, inside = _room(problem, found.fit, side.number), side.inside
    rise = point.fit.nll - inside.fit.nll - _change_of_determinant(problem, inside.fit, point.fit)
    point = point._replace(
        deviance=jnp.where(_has_optimum(point.fit), inside.deviance + 2 * rise, jnp.inf),
        se=jnp.where(succeeded(point.fit.status), point.se, inside.se),
    )
    root, edge = jnp.sqrt(jnp.maximum(point.deviance, 0.0)), jnp.sqrt(progress.sample.deviance)
    is_exact = jnp.asarray(profiled)[position]
    target = jnp.where(is_exact, Z_95, edge)

    is_inside = root < target
    reached = jnp.where(is_inside, point.distance, inside.distance)
    outside = jnp.where(is_inside, side.outside, point.distance)
    slope = sign * point.fit.gradient[position]
    guess = point.distance + (target - root) * root / slope
    longest = reached + jnp.maximum(reached, 1.0)
    is_usable = (guess > reached) & (guess < jnp.minimum(outside, longest))
    fallback = jnp.where(jnp.isinf(outside), longest, 0.5 * (reached + outside))
    distance = jnp.minimum(jnp.where(is_usable, guess, fallback), room)
    is_close = jnp.abs(root - target) < jnp.where(is_exact, EXACT, ROUGH)
    distance = jnp.where(is_close & ~is_usable, point.distance, distance)
    has_ended = is_close | (reached >= room) | (outside - reached < 1e-7)
    has_ended |= side.refits + 1 >= jnp.where(is_exact, EXACT_REFITS, ROUGH_REFITS)

    # Near the target the line between two refits is drawn out to the edge of the interval.
    is_last = (jnp.abs(root - target) < ROUGH) & ~side.is_refining
    span = _span(inside, point, progress.sample, jnp.where(is_last, room, point.distance))
    counts = (is_inside | is_last) & progress.is_near[position]
    lower, upper = jnp.where(counts, scales.natural(span), jnp.nan)
    end = jnp.where(distance >= room, bound, found.fit.working[position] + sign * distance)
    found = found._replace(
        lower=jnp.fmin(found.lower, lower),
        upper=jnp.fmax(found.upper, upper),
        ends=found.ends.at[side.number % 2, position].set(end),
    )
    inside = select(is_inside, point, inside)
    side = _Side(
        side.number, inside, outside, distance, side.refits + 1, is_last | side.is_refining
    )
    waiting = progress.waiting.at[side.number].set(~has_ended)
    return progress._replace(found=found, waiting=waiting, side=side), has_ended


def _span(near: _Point, far: _Point, sample: Sample, limit: Array) -> Float[Array, "2 value"]:
    """The least and greatest values between two refits, or on towards `limit`, by their links."""
    first, last = (jnp.sqrt(jnp.maximum(point.deviance, 0.0)) for point in (near, far))
    to_edge = (jnp.sqrt(sample.deviance) * (1 - 1e-9) - first) / (last - first)
    to_limit = (limit - near.distance) / (far.distance - near.distance)
    most = jnp.fmin(jnp.fmin(jnp.where(last > first, to_edge, 1.0), to_limit), 3.0)
    share = (most * BETWEEN)[:, None]
    centre = near.centre[None] + share * (far.centre - near.centre)[None]
    se = near.se[None] + jnp.minimum(share, 1.0) * (far.se - near.se)[None]
    reach = sample.reach((first + share * (last - first)) ** 2) * se
    return jnp.stack([jnp.nanmin(centre - reach, axis=0), jnp.nanmax(centre + reach, axis=0)])


def _change_of_determinant(problem: Problem, before: Fit, after: Fit) -> ArrayLike:
    """What a refit's turning to the Gauss-Newton determinant added to nll, measured before it."""
    if before.effects is None:
        return 0.0
    switched = problem.keeping_determinant(after.gauss_newton & ~before.effects.gauss_newton)
    other = laplace.precision(switched, before.working, before.effects.mode)
    return 0.5 * (other.log_determinant - before.effects.mode.factor.log_determinant)


def _has_optimum(result: Fit) -> Array:
    return (result.status <= int(Status.NOT_IDENTIFIED)) & ~jnp.asarray(result.at_pole)


def _select(condition: Array, chosen: Problem, otherwise: Problem) -> Problem:
    def varying(problem: Problem) -> tuple[Array, ...]:
        return problem.start, problem.box.movable, problem.gauss_newton

    return eqx.tree_at(varying, chosen, select(condition, varying(chosen), varying(otherwise)))
