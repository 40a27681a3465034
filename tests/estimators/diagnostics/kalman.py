"""The linear chain with predictions and settings, and the Kalman filter that solves it."""

import jax.numpy as jnp
import numpy as np

from estimators.quantities import Prediction
from tests.estimators.toy_models import COUPLING, LinearChain


class ObservedChain(LinearChain):
    rho: object = None
    process: object = None
    error: object = None

    def predictions(self, params, states, data):
        seen, values = data
        sd = jnp.broadcast_to(params["error"], values.shape)
        observed = jnp.where(seen, values, jnp.nan)
        return {"index": Prediction(observed, states, sd, ("year", "season"), "identity")}


def kalman(values, rho, process, error):
    """Each datum's standardised innovation in turn, and the log-likelihood."""
    transition, mean, covariance = rho * COUPLING, np.zeros(2), np.zeros((2, 2))
    innovations, log_likelihood = [], 0.0
    for row in values:
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + process**2 * np.eye(2)
        for at in np.flatnonzero(np.isfinite(row)):
            miss, variance = row[at] - mean[at], covariance[at, at] + error**2
            gain = covariance[at] / variance
            mean, covariance = mean + gain * miss, covariance - np.outer(gain, gain) * variance
            innovations.append(miss / np.sqrt(variance))
            log_likelihood -= 0.5 * (miss**2 / variance + np.log(2 * np.pi * variance))
    return np.array(innovations), log_likelihood
