"""When a search over a Laplace approximation starts again, within the optimiser's one loop.

A start at which the random effects have no mode gives way to others. A search that meets the pole
of the exact determinant, or sticks on a slope, is repeated: from the likelihood's own start if it
began at an earlier fit, and then with the Gauss-Newton determinant. If that one sticks where its
mode vanishes, it steps across and goes on with the mode beyond.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from estimators.estimator import States
from estimators.inference import banded, laplace
from estimators.inference.optimiser import Search, Vector, select
from estimators.inference.problem import Problem

STEEP = 0.05  # a gradient that no search leaves behind if it ends at an optimum
OTHER_STARTS = 7  # the likelihood's own, then its first three values each raised and lowered by 1
CROSSINGS, CROSSING = 2, 0.05  # how often to step past a mode's end, and how far


class Effects(NamedTuple):
    """The random effects at a search's best point, and how they were integrated out."""

    mode: laplace.Mode
    precision: banded.Factor  # of their normal approximation
    gauss_newton: Array  # whether that is the Gauss-Newton matrix, and not the Hessian
    at_pole: Array


class Attempt(NamedTuple):
    """What the optimiser carries beside its own state."""

    effects: Effects
    start: Vector
    starts_lost: Array
    crossings: Array


def first(problem: Problem, start: Vector, latent: States) -> Attempt:
    """Before any evaluation."""
    mode = laplace.unsolved(problem, latent)
    effects = Effects(mode, mode.factor, problem.gauss_newton, jnp.asarray(False))
    return Attempt(effects, start, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


def evaluate(
    problem: Problem, working: Vector, best: Attempt
) -> tuple[Vector, dict[str, Any], Attempt]:
    """The gradient and value at a new point, seeking its mode from that of the best so far."""
    gauss_newton, latent = best.effects.gauss_newton, best.effects.mode.latent
    problem = problem.keeping_determinant(gauss_newton)
    found = laplace.marginal(problem, working, latent)
    at_pole = found.mean_shift > laplace.POLE_SHIFT
    effects = Effects(found.mode, found.precision, gauss_newton, at_pole)

    def value_and_grad(nearby: Vector) -> tuple[Array, Vector]:
        return laplace.marginal(problem, nearby, found.mode.latent)[:2]

    known = {"value": found.nll, "value_and_grad": value_and_grad}
    return found.gradient, known, best._replace(effects=effects)


def following(
    problem: Problem, latent: States, search: Search, attempt: Attempt, has_ended: Array
) -> tuple[Array, Vector, Attempt]:
    """Whether to start again, and if so from where and how. `latent` is the likelihood's start."""
    box, effects, lost = problem.box, attempt.effects, attempt.starts_lost
    is_lost = jnp.isinf(search.value) & (lost < OTHER_STARTS) & jnp.all(jnp.isfinite(attempt.start))
    is_shifted = jnp.arange(len(box.lower)) == (lost - 1) // 2
    shifted = problem.starting_at(problem.start + is_shifted * jnp.where(lost % 2, 1.0, -1.0))
    start = jnp.where(is_lost, shifted.start, attempt.start)

    is_stuck = _is_stuck(problem, search, has_ended)
    may_switch = problem.may_switch & ~effects.gauss_newton & laplace.has_gauss_newton(problem)
    gives_up = may_switch & (effects.at_pole | is_stuck)
    # Or a loop's refit would change its determinant where a fit to the same data alone does not.
    cools = gives_up & (lost == 0) & jnp.any(jnp.abs(attempt.start - problem.start) > 0)
    switches, start = gives_up & ~cools, jnp.where(cools, problem.start, start)

    crosses = effects.gauss_newton & is_stuck & search.done & (attempt.crossings < CROSSINGS)
    downhill = jnp.where(box.movable, -search.gradient, 0.0)
    beyond = problem.starting_at(search.point + CROSSING * downhill / jnp.max(jnp.abs(downhill)))
    start, latent = select(crosses, (beyond.start, effects.mode.latent), (start, latent))

    afresh = first(problem.keeping_determinant(effects.gauss_newton | switches), start, latent)
    afresh = afresh._replace(starts_lost=lost + is_lost, crossings=attempt.crossings + crosses)
    return is_lost | gives_up | crosses, start, afresh


def last(problem: Problem, search: Search, attempt: Attempt) -> Effects:
    """The effects at the end. With no pole to meet, a search sticks where its mode vanishes."""
    effects = attempt.effects
    is_at_edge = effects.gauss_newton & _is_stuck(problem, search, search.done)
    return effects._replace(at_pole=effects.at_pole | is_at_edge)


def _is_stuck(problem: Problem, search: Search, has_ended: Array) -> Array:
    moving = problem.box.movable & ~problem.box.blocked(search.point, search.gradient)
    is_steep = jnp.any(moving & (jnp.abs(search.gradient) > STEEP))
    # Where the curvature is huge, a full Newton step can be too short to take.
    return has_ended & is_steep & ((search.damping != 0) | ~search.done)
