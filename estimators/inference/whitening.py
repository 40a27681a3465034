"""Coordinates in which a posterior is close to a standard normal, built from the Laplace fit.

Parameters are freed of their bounds, then rotated by the fit's Hessian. Random effects are
measured from their mode at the current parameters, in units of the banded Hessian there, which
removes the funnel between them and their variances. The change of variables is exact: a poor
Laplace approximation slows the sampler but does not move the posterior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from estimators.estimator import Likelihood, States
from estimators.inference import banded, laplace
from estimators.inference.fitting import Fit
from estimators.inference.linalg import restricted, whole
from estimators.inference.optimiser import Box, Matrix, Vector
from estimators.inference.problem import Problem

Point = dict[str, Array]  # `parameters`, and `effects` where there are random effects
WIDEST_SD = 2.0  # assumed, until warm-up learns better, along a direction that the fit finds flat


class Whitening(NamedTuple):
    """The unbounded parameters are `centre + root @ point["parameters"]`."""

    centre: Vector
    root: Matrix
    latent: States | None  # where every search for the mode begins


def whitening(problem: Problem, fit: Fit) -> Whitening:
    """From any fit, also one on a bound or at a saddle."""
    box = problem.box
    hessian = restricted(jnp.nan_to_num(whole(fit.hessian), posinf=0.0, neginf=0.0), box.movable)
    # The posterior's bulk lies about this far inside a bound that the estimate rests on.
    reach = 1 / (jnp.abs(jnp.nan_to_num(fit.gradient)) + jnp.sqrt(jnp.abs(jnp.diag(hessian))) + 1)
    reach = jnp.minimum(0.5 * reach, 0.25 * (box.upper - box.lower))
    centre = unbounded(box, jnp.clip(fit.working, box.lower + reach, box.upper - reach))
    slope = _slope(lambda free: bounded(box, free), centre)
    jacobian_curvature = _slope(lambda free: _slope(lambda at: _log_slope(box, at), free), centre)
    precision = slope[:, None] * hessian * slope[None, :] - jnp.diag(jacobian_curvature)
    curvatures, directions = jnp.linalg.eigh(restricted(precision, box.movable))
    spreads = jnp.minimum(jnp.abs(curvatures) ** -0.5, WIDEST_SD)
    # The symmetric root keeps each coordinate near one parameter, so that a diagonal mass helps.
    root = (directions * spreads[None, :]) @ directions.T
    return Whitening(centre, root, None if fit.mode is None else fit.mode.latent)


def potential(problem: Problem, frame: Whitening, point: Point) -> Array:
    """The negative log posterior density of a point, up to a constant."""
    return locate(problem, frame, point)[2]


def locate(problem: Problem, frame: Whitening, point: Point) -> tuple[Vector, Any, Array]:
    """A point's working values, its states and its potential."""
    box = problem.box
    shift = frame.root @ point["parameters"]
    working = jnp.where(box.movable, bounded(box, frame.centre + shift), problem.start)
    # Priors, flat ones too, are densities on the scale of the link.
    log_jacobian = _log_slope(box, frame.centre + shift) + jnp.log(
        jnp.abs(problem.link_slopes(working))
    )
    # What the record does not reach gets a standard normal, to keep the posterior proper.
    volume = jnp.sum(jnp.where(box.movable, log_jacobian, -0.5 * shift**2))
    if frame.latent is None:
        return working, None, problem.joint(working) - volume
    mode = _moving_mode(problem, working, frame.latent)
    change = banded.sample(mode.factor, point["effects"])
    latent = mode.latent + laplace.latent_change(problem, working, mode.states, change)
    states = problem.likelihood.states_of(problem.unpack(working), latent, problem.data)
    volume -= 0.5 * mode.factor.log_determinant
    if type(problem.likelihood).latent_of is not Likelihood.latent_of:
        method = problem.likelihood.step_log_jacobian
        volume += jnp.sum(problem.by_step(method, problem.unpack(working), mode.states))
    joint = jnp.where(jnp.isfinite(mode.joint), problem.joint(working, states), jnp.nan)
    return working, states, joint - volume


def bounded(box: Box, free: Vector) -> Vector:
    """Working values within the box. Far from a bound they change as the unbounded ones do."""
    has_lower, has_upper, lower, upper, width = _ends(box)
    return jnp.select(
        [has_lower & has_upper, has_lower, has_upper],
        [
            lower + width * jax.nn.sigmoid(4 * free / width),
            lower + 0.5 * jax.nn.softplus(2 * free),
            upper - 0.5 * jax.nn.softplus(-2 * free),
        ],
        free,
    )


def unbounded(box: Box, working: Vector) -> Vector:
    """The inverse of `bounded`."""
    has_lower, has_upper, lower, upper, width = _ends(box)

    def stretched(distance: Array) -> Array:
        return distance + 0.5 * jnp.log(-jnp.expm1(-2 * distance))

    return jnp.select(
        [has_lower & has_upper, has_lower, has_upper],
        [
            0.25 * width * jax.scipy.special.logit((working - lower) / width),
            stretched(working - lower),
            -stretched(upper - working),
        ],
        working,
    )


def _moving_mode(problem: Problem, working: Vector, start: States) -> laplace.Mode:
    """The mode and its factor, with their derivatives by the parameters."""
    likelihood, params = problem.likelihood, problem.unpack(working)
    found = laplace.find_mode(problem, jax.lax.stop_gradient(working), start)
    # A last Newton step has no length, but has the mode's derivative.
    slope = jax.grad(problem.joint, 1)(working, found.states)
    states = found.states - banded.solve(found.factor, slope)
    hessians = problem.by_step(likelihood.step_hessian, params, states)
    latent = likelihood.latent_of(params, states, problem.data)
    return laplace.Mode(latent, states, banded.factor(hessians, start.shape[1]), found.joint)


def _ends(box: Box) -> tuple[Array, ...]:
    has_lower, has_upper = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    lower, upper = jnp.where(has_lower, box.lower, 0.0), jnp.where(has_upper, box.upper, 0.0)
    return has_lower, has_upper, lower, upper, jnp.where(has_lower & has_upper, upper - lower, 1.0)


def _log_slope(box: Box, free: Vector) -> Vector:
    has_lower, has_upper, _, _, width = _ends(box)
    steepness = jnp.where(has_lower & has_upper, 4 / width, 2.0)
    from_lower = jnp.where(has_lower, jax.nn.log_sigmoid(steepness * free), 0.0)
    return from_lower + jnp.where(has_upper, jax.nn.log_sigmoid(-steepness * free), 0.0)


def _slope(elementwise: Any, at: Vector) -> Vector:
    return jax.jvp(elementwise, (at,), (jnp.ones_like(at),))[1]
