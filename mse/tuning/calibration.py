"""A shortcut with the errors that a fitted estimator was measured to make."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from mse.procedures.sources import Shortcut
from operating_models.errors import InputError

Errors = Float[np.ndarray, "replicate om cycle"]  # log ratios; NaN where an assessment failed


def calibrated(errors: Mapping[str, Errors], weights: np.ndarray, interval: int) -> Shortcut:
    """Match the means, spreads and correlations of the errors in tonnage and in status.

    The tonnage is the catch that FMSY would take, since a model may be wrong about both biomass
    and FMSY and right about their product. An estimator with no FMSY gives its biomass.
    """
    scale, status = errors["msy_catch_error"], errors["status_error"]
    if not np.isfinite(scale).any():
        scale = errors["biomass_error"]
    if np.isfinite(scale).sum() < 3:
        raise InputError(
            "Its estimates cannot be set against the truth, because its fits fail or cover one "
            "area, so no shortcut can stand in for gradient tuning. Tune it to a single target."
        )
    status = status if np.isfinite(status).any() else scale
    means, spreads, correlation = _moments(scale, status, weights)
    between_cycles = _moments(scale[..., :-1], scale[..., 1:], weights)[2]
    return Shortcut(
        sd=spreads[0],
        bias=means[0],
        autocorrelation=max(between_cycles, 0.0) ** (1 / interval),
        status_sd=spreads[1],
        status_bias=means[1],
        correlation=correlation,
    )


def _moments(x: Errors, y: Errors, weights: np.ndarray) -> tuple[list[float], list[float], float]:
    both = np.isfinite(x) & np.isfinite(y)
    if both.sum() < 3:
        return [0.0, 0.0], [0.0, 0.0], 0.0
    pairs, shares = np.stack([x[both], y[both]]), np.broadcast_to(weights[:, None], x.shape)[both]
    covariance = np.cov(pairs, aweights=shares)
    spreads = np.sqrt(np.diag(covariance))
    correlation = np.clip(covariance[0, 1] / max(spreads.prod(), 1e-300), -1, 1)
    return np.average(pairs, 1, shares).tolist(), spreads.tolist(), float(correlation)
