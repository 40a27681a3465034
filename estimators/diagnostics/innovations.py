"""One-step-ahead residuals, from the normal approximation at the random effects' mode.

Residuals at the mode are correlated, since the states bend towards the data. With e those
residuals over their SDs, A their derivative by the states and H the states' Hessian, I - A H^-1 A'
is the data's marginal precision in the same units. Factored as U U', with U upper triangular in
time order, it gives the standardised errors of predicting each datum from those before: U^-1 e.
On a linear Gaussian model they are the Kalman filter's innovations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from estimators.inference import banded
from estimators.inference.fitting import Fit
from estimators.inference.problem import Problem
from estimators.parameters import LINKS
from estimators.quantities import Prediction

# The observation error's share of a prediction's variance, below which earlier data say nothing.
LEAST_SHARE = 1e-6


def standardised(problem: Problem, fit: Fit, states: Any) -> Float[Array, " cell"]:
    """The residuals of all sources over their SDs, by source name; 0 where there is no datum."""

    def residuals(fitted: Prediction) -> Array:
        seen, linked = jnp.isfinite(fitted.observed), LINKS[fitted.link].working
        observed, predicted = (jnp.where(seen, v, 0.5) for v in (fitted.observed, fitted.predicted))
        sd = jax.lax.stop_gradient(jnp.where(seen, fitted.sd, 1.0))
        return ((linked(observed) - linked(predicted)) / sd).ravel()

    found = problem.likelihood.predictions(fit.params, states, problem.data)
    return jnp.concatenate([residuals(found[source]) for source in sorted(found)])


def marginal_precision(
    problem: Problem, fit: Fit, cells: Int[Array, " datum"]
) -> tuple[Float[Array, " datum"], Float[Array, "datum datum"]]:
    """Some cells of `standardised`, and their precision with the states integrated out."""
    assert fit.effects is not None
    factor = fit.effects.precision
    residuals, forward = jax.linearize(lambda x: standardised(problem, fit, x)[cells], fit.states)
    backward = jax.linear_transpose(forward, fit.states)

    def column(position: Array) -> Array:
        unit = jax.nn.one_hot(position, len(cells), dtype=float)
        return unit - forward(banded.solve(factor, backward(unit)[0]))

    return residuals, jax.lax.map(column, jnp.arange(len(cells)))


def innovations(residuals: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """From `marginal_precision` of all the data in time order. NaN where nothing predicts one."""
    size = len(residuals)
    root, solved = np.zeros((size, size)), np.zeros(size)
    predictable = np.zeros(size, bool)
    for k in reversed(range(size)):
        later = root[k, k + 1 :]
        column = precision[: k + 1, k] - root[: k + 1, k + 1 :] @ later
        predictable[k] = column[k] > LEAST_SHARE
        if predictable[k]:
            root[: k + 1, k] = column / np.sqrt(column[k])
            solved[k] = (residuals[k] - later @ solved[k + 1 :]) / root[k, k]
    return np.where(predictable, solved, np.nan)
