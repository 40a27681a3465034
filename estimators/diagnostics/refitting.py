"""One refit that serves peels, hindcasts, restarts, profiles and the bootstrap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from estimators.estimator import Likelihood, Terms, sum_terms
from estimators.inference.fitting import fit
from estimators.inference.requests import Request
from estimators.quantities import Prediction, Quantity


class Refit(NamedTuple):
    """What the checks read from a fit."""

    status: Array
    nll: Array
    quantities: dict[str, Quantity]
    predictions: dict[str, Prediction]
    terms: Terms  # they sum to `nll`


def refit(likelihood: Likelihood, request: Request) -> Refit:
    """Fit as a user would, but for the start and the held value."""
    problem = request.problem(likelihood)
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
