"""The delta method, at a cost that is linear in the length of a series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.estimator import States
from estimators.inference import banded
from estimators.inference.fitting import Fit
from estimators.inference.linalg import times
from estimators.inference.optimiser import Vector
from estimators.inference.problem import Problem

Values = Float[Array, " value"]
SPAN = 4  # steps that a value may depend on and still be cheap: the quarters of a year


class Errors(NamedTuple):
    """Some values at a fit, and how uncertain they are."""

    value: Values
    variance: Values  # from the parameters and the random effects together
    covariance: Float[Array, "value free"]  # with each working value


def errors(problem: Problem, fit: Fit, report: Callable[[Vector, Any], Values]) -> Errors:
    """Of `report(working, states)`."""
    value, change = jax.linearize(report, fit.working, fit.states)
    moves, own = None, jnp.zeros_like(value)
    if fit.effects is not None:
        mode = fit.effects.mode
        mixed = jax.jacfwd(jax.grad(problem.joint, 1))(fit.working, mode.states)
        moves = -jax.vmap(banded.solve, (None, -1))(mode.factor, mixed)
        by_states = jax.linearize(lambda states: report(fit.working, states), mode.states)[1]
        own = chain_variances(fit.effects.precision, by_states, len(value))
    if moves is None and len(value) < len(fit.working):
        slopes = jax.jacrev(report)(fit.working, None)
    else:
        slopes = jax.vmap(change, out_axes=1)(jnp.eye(len(fit.working)), moves)
    # A value held on a bound may have an infinite slope there, which its zero variance cancels.
    slopes = jnp.where((jnp.diag(fit.covariance) == 0)[None, :], 0.0, slopes)
    covariance = times(slopes, fit.covariance)
    return Errors(value, own + jnp.sum(covariance * slopes, axis=1), covariance)


def chain_variances(chain: banded.Factor, linear: Callable[[States], Values], count: int) -> Values:
    """The variances of `count` linear functions of states whose precision is `chain`.

    One that reaches over many steps takes a solve. The rest are read from the inverse's band.
    """
    template = jnp.zeros_like(chain.pivots)
    width, earlier = chain.gain.shape[1:]
    span = max(SPAN, 1 + earlier // width)
    transposed = jax.linear_transpose(linear, template)

    def by_solving(position: Array) -> Array:
        (slopes,) = transposed(jax.nn.one_hot(position, count, dtype=float))
        return jnp.sum(slopes * banded.solve(chain, slopes))

    if count <= 8 * span * width:
        return jax.vmap(by_solving)(jnp.arange(count))

    def solve_next(carry: tuple[Values, Array]) -> tuple[Values, Array]:
        variances, is_known = carry
        position = jnp.argmin(is_known)
        return variances.at[position].set(by_solving(position)), is_known.at[position].set(True)

    slopes, last, is_local = _local_slopes(linear, template.shape, span)
    wider = jnp.pad(chain.gain, [(0, 0), (0, 0), ((span - 1) * width - earlier, 0)])
    covariances = banded.window_covariances(chain._replace(gain=wider))[last]
    variances = jnp.sum(slopes[:, :, None] * covariances * slopes[:, None, :], axis=(1, 2))
    return jax.lax.while_loop(lambda c: ~jnp.all(c[1]), solve_next, (variances, is_local))[0]


def _local_slopes(
    linear: Callable[[States], Values], shape: tuple[int, ...], span: int
) -> tuple[Float[Array, "value window"], Array, Array]:
    """Each value's slopes by the `span` steps that end at its last, that step, and if that is all.

    Moving every `span`th step at once gives the slopes, since a local value sees one of them.
    Moving each by a weight of its own then tells which.
    """
    n_steps, width = shape
    weights = np.sqrt(np.arange(n_steps) + np.pi)  # no two of them average to a third
    combs = np.eye(span * width).reshape(-1, span, width)[:, np.arange(n_steps) % span]
    found = jax.vmap(linear, out_axes=1)(jnp.concatenate([combs, combs * weights[None, :, None]]))
    slopes, weighted = jnp.moveaxis(found.reshape(len(found), 2, span, width), 1, 0)
    rounding = 1e-10 * jnp.max(jnp.abs(slopes) + jnp.abs(weighted), axis=(1, 2), keepdims=True)
    steps = jnp.where(jnp.abs(slopes) > rounding, jnp.round((weighted / slopes) ** 2 - np.pi), 0)
    last = jnp.clip(jnp.max(steps, axis=(1, 2)), 0, n_steps - 1).astype(int)
    window = (last[:, None] + np.arange(1 - span, 1)[None, :])[:, :, None]
    slopes, weighted = (jnp.take_along_axis(by, window % span, 1) for by in (slopes, weighted))
    expected = slopes * jnp.asarray(weights)[jnp.maximum(window, 0)]
    is_local = ~jnp.any(jnp.abs(weighted - expected) > rounding, axis=(1, 2))
    return slopes.reshape(len(found), -1), last, is_local
