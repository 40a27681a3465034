"""A fitted estimator as the estimation stage of a procedure."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, PyTree

from estimators.estimator import Likelihood, Params
from estimators.inference.fitting import Fit, fit, unfitted
from estimators.inference.problem import Problem
from estimators.inference.uncertainty import standard_errors
from mse.procedures.sources import Estimate, Source, scaled
from operating_models.observations import Observations


class Assessment(Source):
    """Refits a likelihood, starting from the last fit where that one succeeded."""

    likelihood: Likelihood
    percentile: float | None = None  # of the biomass estimate's lognormal approximation

    def blank_memory(self, observations: Observations) -> Fit:
        return unfitted(Problem(self.likelihood, observations))

    def check(self, observations: Observations) -> None:
        self.likelihood.check(observations)

    def estimate(
        self, observations: Observations, truth: Estimate, error: PyTree, memory: Fit
    ) -> tuple[Estimate, Fit]:
        likelihood, problem = self.likelihood, Problem(self.likelihood, observations)
        result = fit(problem, warm=memory)
        estimate = Estimate(
            likelihood.status(result.params, result.states, problem.data),
            lambda f: likelihood.catch_for(result.params, result.states, problem.data, f),
            result.status,
        )
        if self.percentile is None:
            return estimate, result

        def log_biomass(params: Params, states: Any) -> Array:
            return jnp.log(likelihood.status(params, states, problem.data).biomass)

        factor = jnp.exp(ndtri(self.percentile) * standard_errors(problem, result, log_biomass))
        return scaled(estimate, factor, factor), result
