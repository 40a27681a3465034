"""How far a 95% interval reaches when variances are estimated from few data.

These are exact for a linear regression, whose maximum-likelihood variance is too small by a
factor of (n - p) / n and whose errors follow Student's t on n - p degrees of freedom.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.special import stdtrit

from estimators.inference.fitting import Fit
from estimators.inference.problem import Problem

Z_95 = 1.959963984540054
_FREEDOM = np.concatenate([[1e12], np.arange(200.0, 0, -1)])
FEWEST_FREEDOM = 2


class Sample(NamedTuple):
    """The size of a fit's data. Both are infinite where no variance is estimated."""

    count: Array
    freedom: Array

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "Sample":
        """Its observations, less its single-valued parameters."""
        predictions = problem.likelihood.predictions(fit.params, fit.states, problem.data)
        if not predictions or not problem.standard_deviations:
            return cls(jnp.asarray(_FREEDOM[0]), jnp.asarray(_FREEDOM[0]))
        count = sum(jnp.sum(jnp.isfinite(source.observed)) for source in predictions.values())
        movable = problem.split(problem.box.movable).values()
        size = sum((value.astype(float) for value in movable if not value.ndim), jnp.zeros(()))
        freedom = jnp.maximum(count - size, FEWEST_FREEDOM)
        return cls(freedom + size, freedom)

    @property
    def deviance(self) -> Array:
        """Twice the rise in nll at the end of a profile interval: 3.84 for a long series."""
        t = jnp.interp(1 / self.freedom, 1 / _FREEDOM, stdtrit(_FREEDOM, 0.975))
        return self.count * jnp.log1p(t**2 / self.freedom)

    def reach(self, spent: ArrayLike = 0.0) -> Array:
        """The standard errors to an end, from a point whose deviance is `spent`. NaN beyond it."""
        return jnp.sqrt(self.count * jnp.expm1((self.deviance - spent) / self.count))
