"""One refit that serves peels, hindcasts, restarts, profiles and the bootstrap.

What differs between them is traced, so they all share one compiled program.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from estimators.estimator import Likelihood, Terms, sum_terms
from estimators.inference.fitting import fit
from estimators.inference.problem import Problem
from estimators.quantities import Prediction, Quantity
from operating_models.observations import Observations

NOTHING_HELD = -1


class Request(NamedTuple):
    """Data to fit, and where to start."""

    observations: Observations
    start: ArrayLike  # working values; NaN for the estimator's own
    held: ArrayLike = NOTHING_HELD  # the position of one that stays at its start
    wanted: ArrayLike = True  # False pads a batch, at the cost of one evaluation


class Refit(NamedTuple):
    """What the checks read from a fit."""

    status: Array
    nll: Array
    quantities: dict[str, Quantity]
    predictions: dict[str, Prediction]
    terms: Terms  # they sum to `nll`


def refit(likelihood: Likelihood, request: Request) -> Refit:
    """Fit as a user would, but for the start and the held value."""
    problem = Problem(likelihood, request.observations)
    problem = problem.starting_at(jnp.where(jnp.isnan(request.start), problem.start, request.start))
    problem = problem.holding(request.held, problem.start[request.held])
    problem = eqx.tree_at(
        lambda problem: problem.start, problem, jnp.where(request.wanted, problem.start, jnp.nan)
    )
    found = fit(problem)
    terms = problem.terms(found.params, found.states)
    quantities = likelihood.quantities(found.params, found.states, problem.data)
    predictions = likelihood.predictions(found.params, found.states, problem.data)
    if found.mode is not None:
        # Apart, the effects' density and Laplace's determinant swing widely and all but cancel.
        terms = {name: term for name, term in terms.items() if name in (*predictions, "prior")}
        terms["random_effects"] = found.nll - sum_terms(terms)
    # A fit that could not be computed has only its starting values to show.
    shown = jax.tree.map(
        lambda values: jnp.where(jnp.isfinite(found.nll), values, jnp.nan),
        (quantities, predictions, terms),
    )
    return Refit(found.status, found.nll, *shown)
