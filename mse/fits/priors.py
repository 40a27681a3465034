"""How far the data moved each parameter from its prior."""

import jax
import numpy as np
import pandas as pd

from estimators.parameters import LINKS, Parameter

DRAWS = 100_000


def prior_rows(parameter: Parameter, estimates: pd.DataFrame) -> pd.DataFrame:
    """A parameter's estimates beside its prior, compared on the scale of its intervals.

    `shift` is in prior standard deviations. An `sd_ratio` near 1 says that the data add nothing.
    """
    assert parameter.prior is not None
    prior, link = parameter.prior.numpyro(), LINKS[parameter.scale.link].working
    levels = np.array([0.025, 0.158655253931457, 0.5, 0.841344746068543, 0.975])[:, None]
    try:
        with jax.numpy_rank_promotion("allow"):
            quantiles = np.asarray(prior.icdf(levels))
    except (NotImplementedError, ImportError):  # NumPyro has no quantile function for some
        draws = np.asarray(prior.sample(jax.random.key(0), (DRAWS,)))
        quantiles = np.quantile(draws.reshape(DRAWS, -1), levels[:, 0], axis=0)
    lower, _, median, _, upper = np.broadcast_to(quantiles, (len(levels), len(estimates)))
    _, below, centre, above, _ = np.asarray(link(quantiles))
    spread = (above - below) / 2
    value, se = jax.jvp(link, (estimates["estimate"].to_numpy(),), (estimates["se"].to_numpy(),))
    return estimates.assign(
        distribution=parameter.prior.distribution,
        prior_median=median,
        prior_lower=lower,
        prior_upper=upper,
        shift=(np.asarray(value) - centre) / spread,
        sd_ratio=np.asarray(se) / spread,
    )
