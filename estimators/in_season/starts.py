"""The in-season estimator's parameters, with starting values from each year's own regression."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.in_season.dynamics import Products
from estimators.in_season.record import Record
from estimators.inference.masks import masked_mean
from estimators.parameters import Correlation, Linear, Parameter, StandardDeviation

GROWTH, SURVIVAL = 0.02, 0.985  # yellowfin's, per week
# As shares of their means. The first is small enough to stand for no random effect at all.
LEAST_Q_SPREAD, LEAST_SPREAD = 1e-6, 1e-3


def parameters(record: Record, products: Products, *, linear: bool) -> dict[str, Parameter]:
    """All of them. The linear form has no use for delta, growth and survival."""
    mu_b, sigma_b, rho_b = _moments(record.assessed, record.is_assessed)
    # Catches in another unit than the biomass would otherwise start it far below zero.
    delta = 0.0 if linear else jnp.fmin(1.0, 0.6 / record.mean_harvest_rate())
    squares = products.squares(record.assessed, 0.0, delta)
    has_cpue = squares.periods > 0
    q = squares.ub / jnp.where(has_cpue, squares.bb, 1.0)
    mu_q, sigma_q, rho_q = _moments(q, has_cpue & record.is_assessed)
    mean_cpue = jnp.sum(record.cpue) / jnp.sum(squares.periods)
    variance = jnp.sum(squares.about(q)) / jnp.sum(squares.periods - 0.9 * has_cpue)
    sigma_cpue = jnp.sqrt(jnp.maximum(variance, (0.01 * mean_cpue) ** 2))
    # The year's catch rates, shared between its catchability and its biomass.
    surprise = jnp.sum(jnp.where(record.is_estimated, q / mu_q - 1, 0.0))
    share = 1 / (1 + (sigma_q / mu_q * mu_b / sigma_b) ** 2)
    biomass = mu_b * jnp.maximum(1 + share * surprise, 0.1)
    declared = {
        "biomass": Parameter(biomass, active=jnp.any(record.is_estimated)),
        "mu_q": Parameter(mu_q),
        "sigma_q": Parameter(sigma_q, StandardDeviation(0.03 * mu_q), lower=LEAST_Q_SPREAD * mu_q),
        "rho_q": Parameter(rho_q, Correlation()),
        "sigma_cpue": Parameter(sigma_cpue, lower=LEAST_SPREAD * mean_cpue),
        "mu_b": Parameter(mu_b),
        "sigma_b": Parameter(sigma_b, lower=LEAST_SPREAD * mu_b),
        "rho_b": Parameter(rho_b, Correlation()),
        "recruitment": Parameter(0.0, Linear(0.02 * mu_b), fixed=not linear),
    }
    if not linear:
        declared |= {
            "delta": Parameter(delta, Linear(1 / record.mean_harvest_rate()), lower=0.0),
            "growth": Parameter(GROWTH, Linear(0.02), fixed=True),
            "survival": Parameter(SURVIVAL, Linear(0.02), lower=0.5, upper=1.0, fixed=True),
        }
    return declared


def _moments(
    values: Float[Array, " year"], counted: Bool[Array, " year"]
) -> tuple[Array, Array, ArrayLike]:
    """The mean, SD and lag-1 autocorrelation, kept away from their extremes."""
    mean = masked_mean(values, counted)
    deviations = jnp.where(counted, values - mean, 0.0)
    variance = jnp.maximum(masked_mean(deviations**2, counted), (0.02 * mean) ** 2)
    rho = jnp.sum(deviations[1:] * deviations[:-1]) / (jnp.sum(counted) * variance)
    return mean, jnp.sqrt(variance), jnp.clip(rho, -0.8, 0.9)
