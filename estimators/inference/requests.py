"""One of many fits of a likelihood: a restart, a point of a profile, a peel or a bootstrap.

All that differs between them is traced, so they share one compiled program.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from estimators.estimator import Likelihood
from estimators.inference.problem import Problem
from operating_models.observations import Observations

EITHER = -1


class Request(NamedTuple):
    """Data to fit, and where to start."""

    observations: Observations
    start: ArrayLike = jnp.nan  # working values; NaN for the estimator's own
    held: ArrayLike = False  # marks the values that stay at their start
    # 0 or 1 keeps to that kind of Laplace determinant, so that nll compares with another fit's.
    gauss_newton: ArrayLike = EITHER
    wanted: ArrayLike = True  # False pads a batch, at the cost of one evaluation

    def problem(self, likelihood: Likelihood) -> Problem:
        """What to fit."""
        problem = Problem(likelihood, self.observations)
        problem = problem.starting_at(jnp.where(jnp.isnan(self.start), problem.start, self.start))
        return eqx.tree_at(
            lambda p: (p.start, p.box.movable, p.gauss_newton, p.may_switch),
            problem,
            (
                jnp.where(self.wanted, problem.start, jnp.nan),
                problem.box.movable & ~jnp.asarray(self.held),
                jnp.equal(self.gauss_newton, 1),
                jnp.equal(self.gauss_newton, EITHER),
            ),
        )
