"""Standard errors, intervals and random draws from a fit's normal approximation."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from estimators.estimator import Params
from estimators.inference import banded, lapack, laplace
from estimators.inference.fitting import Fit
from estimators.inference.linalg import restricted, times
from estimators.inference.optimiser import Vector, select
from estimators.inference.problem import Problem
from estimators.inference.profile import Z_95, profile_interval
from estimators.inference.status import WIDEST_SE
from estimators.parameters import LINKS, Link
from estimators.quantities import Quantity

Tree = TypeVar("Tree")


class Estimate(eqx.Module):
    """A quantity with its standard error and 95% interval.

    A parameter on a bound has no standard error, and an interval only from its profile.
    """

    quantity: Quantity
    se: Array
    lower: Array
    upper: Array
    bound: Array  # -1 on its lower bound, 1 on its upper, otherwise 0


class Draw(NamedTuple):
    """Parameters and states that the data find plausible."""

    params: Params
    states: Any
    failed: Array  # no finite draw could be made, so these are the estimates themselves


def standard_errors(problem: Problem, fit: Fit, report: Callable[[Params, Any], Tree]) -> Tree:
    """Delta-method errors of `report(params, states)`, a pytree of arrays.

    With random effects they include both the effects' own error and the parameters'.
    """
    unravel = ravel_pytree(report(fit.params, fit.states))[1]

    def flat(working: Vector, states: Any) -> Array:
        return ravel_pytree(report(problem.unpack(working), states))[0]

    mode = fit.mode
    if mode is None:
        has_few_outputs = jax.eval_shape(flat, fit.working, None).size < len(fit.working)
        slopes = (jax.jacrev if has_few_outputs else jax.jacfwd)(flat)(fit.working, None)
        own = jnp.zeros(len(slopes))
    else:

        def total(direct: Vector, by_state: Array) -> tuple[Vector, Array]:
            solved = banded.solve(mode.factor, by_state)
            indirect = laplace.through_mode(problem, fit.working, mode, solved)
            return direct + indirect, jnp.sum(by_state * banded.solve(fit.effects.precision, by_state))

        slopes, own = jax.vmap(total)(*jax.jacrev(flat, (0, 1))(fit.working, mode.states))
    # A value held on a bound may have an infinite slope there, which its zero variance cancels.
    slopes = jnp.where((jnp.diag(fit.covariance) == 0)[None, :], 0.0, slopes)
    return unravel(jnp.sqrt(own + jnp.sum(times(slopes, fit.covariance) * slopes, axis=1)))


def interval(value: Array, se: Array, link: Link, z: Any = Z_95) -> tuple[Array, Array]:
    """`z` standard errors either side of the value, on the scale of the link."""
    scale = LINKS[link]
    centre, spread = jax.jvp(scale.working, (value,), (z * se,))
    lower, upper = scale.natural(centre - spread), scale.natural(centre + spread)
    return jnp.where(se == 0, value, lower), jnp.where(se == 0, value, upper)


def estimates(
    problem: Problem,
    fit: Fit,
    pick: Callable[[dict[str, Quantity]], Mapping[str, Quantity]] = dict,
) -> dict[str, Estimate]:
    """The likelihood's quantities with their uncertainty. `pick` may choose or slice them."""

    def quantities(params: Params, states: Any) -> Mapping[str, Quantity]:
        return pick(problem.likelihood.quantities(params, states, problem.data))

    found = quantities(fit.params, fit.states)
    errors = standard_errors(problem, fit, quantities)
    sides = problem.split(jnp.where(fit.on_bound, 1 - 2 * (fit.working <= problem.box.lower), 0))
    profiled = {quantity.profile for quantity in found.values()}
    limits = {name: profile_interval(problem, fit, name) for name in sides if name in profiled}
    results = {}
    for name, quantity in found.items():
        value = jnp.where(jnp.isfinite(fit.nll), quantity.value, jnp.nan)
        source = quantity.profile or name
        is_parameter = source in sides and sides[source].shape == value.shape
        bound = sides[source] if is_parameter else jnp.zeros(value.shape, int)
        se = jnp.where((bound != 0) | jnp.isnan(value), jnp.nan, errors[name].value)
        lower, upper = interval(value, se, quantity.link)
        if quantity.profile in limits:
            lower, upper = (
                quantities(fit.params | {source: end}, fit.states)[name].value
                for end in limits[source]
            )
        quantity = eqx.tree_at(lambda quantity: quantity.value, quantity, value)
        results[name] = Estimate(quantity, se, lower, upper, bound)
    return results


def draw(problem: Problem, fit: Fit, key: PRNGKeyArray) -> Draw:
    """Parameters from their normal approximation, within bounds, then states given those."""
    parameter_key, state_key = jax.random.split(key)
    moving = jnp.diag(fit.covariance) != 0
    root = lapack.cholesky(restricted(fit.covariance, moving))
    shift = jnp.where(moving, root @ jax.random.normal(parameter_key, moving.shape), 0.0)
    working = jnp.clip(fit.working + shift, problem.box.lower, problem.box.upper)
    params, states = problem.unpack(working), None
    if fit.mode is not None:
        mode = laplace.find_mode(problem, working, fit.mode.latent)
        normal = laplace.precision(problem.keeping_determinant(fit.gauss_newton), working, mode)
        change = banded.sample(normal, jax.random.normal(state_key, mode.states.shape))
        latent = mode.latent + laplace.latent_change(problem, working, mode.states, change)
        states = problem.likelihood.states_of(params, latent, problem.data)
        states = jnp.where(jnp.isfinite(mode.joint), states, jnp.nan)
    failed = ~jnp.isfinite(problem.joint(working, states))
    return Draw(*select(failed, (fit.params, fit.states), (params, states)), failed)


def flat_parameters(fit: Fit, positions: Mapping[str, slice], movable: Array) -> list[str]:
    """The parameters along which the Hessian is flat or bends the wrong way. Not traced."""
    moving = np.asarray(movable) & ~np.asarray(fit.on_bound)
    hessian = np.asarray(fit.hessian)[np.ix_(moving, moving)]
    if not hessian.size or not np.isfinite(hessian).all():
        return []
    curvatures, directions = np.linalg.eigh(hessian)
    is_flat = curvatures <= max(WIDEST_SE**-2, curvatures[0])
    share = np.zeros(len(moving))
    share[moving] = np.sum(directions[:, is_flat] ** 2, axis=1)
    return [name for name, at in positions.items() if share[at].sum() > 0.05]
