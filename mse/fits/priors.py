"""How far the data moved each parameter from its prior."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from estimators.parameters import LINKS, Link, Parameter, Prior
from operating_models.tracing import computed

DRAWS = 100_000
LEVELS = np.array([0.025, 0.158655253931457, 0.5, 0.841344746068543, 0.975])


def prior_rows(parameter: Parameter, estimates: pd.DataFrame) -> pd.DataFrame:
    """A parameter's estimates beside its prior, compared on the scale of its intervals.

    `shift` is in prior standard deviations. An `sd_ratio` near 1 says that the data add nothing.
    """
    assert parameter.prior is not None
    try:
        quantiles = np.asarray(computed(_quantiles, parameter.prior))
    except (NotImplementedError, ImportError):  # NumPyro has no quantile function for some
        draws = np.asarray(parameter.prior.numpyro().sample(jax.random.key(0), (DRAWS,)))
        quantiles = np.quantile(draws.reshape(DRAWS, -1), LEVELS, axis=0)
    lower, _, median, _, upper = np.broadcast_to(quantiles, (len(LEVELS), len(estimates)))
    found = (estimates[column].to_numpy() for column in ("estimate", "se"))
    shift, sd_ratio = computed(_compared, parameter.scale.link, quantiles, *found)
    return estimates.assign(
        distribution=parameter.prior.distribution,
        prior_median=median,
        prior_lower=lower,
        prior_upper=upper,
        shift=np.asarray(shift),
        sd_ratio=np.asarray(sd_ratio),
    )


def _quantiles(prior: Prior) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return prior.numpyro().icdf(LEVELS[:, None])


def _compared(link: Link, quantiles: Array, estimates: Array, ses: Array) -> tuple[Array, Array]:
    _, below, centre, above, _ = LINKS[link].working(quantiles)
    value, se = jax.jvp(LINKS[link].working, (estimates,), (ses,))
    spread = (above - below) / 2
    return (value - centre) / spread, se / spread
