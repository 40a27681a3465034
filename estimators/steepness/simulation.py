"""Stocks whose slopes are drawn from the meta-analysis's own distribution."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from estimators.estimator import overridden
from estimators.steepness.series import Relation, gather
from operating_models.equations.recruitment import (
    Curve,
    autocorrelated,
    ricker_steepness_of,
    steepness_of,
)
from operating_models.errors import require_range
from operating_models.observations import Observations

# Steepness has a median of 0.75, and its mode near the paper's 0.8.
TRUTH = {"mean_log_slope": float(np.log(12)), "sd_log_slope": 0.75, "sigma": 0.4, "rho": 0.0}
SIZE = {"stocks": 10, "years": 60}
LAST_YEAR, UNFISHED_SSB, SPR0 = 2010, 1e6, 0.01


def sample(
    key: PRNGKeyArray,
    curve: Curve,
    truth: Mapping[str, Any],
    size: Mapping[str, int],
    *,
    gives_mean: bool,
) -> tuple[Observations, dict[str, Array]]:
    """Series of half to all of `years`, whose spawners fall to between 15% and 60% of unfished."""
    truth, size = overridden(TRUTH, truth, "om.truth"), overridden(SIZE, size, "om.size")
    n_stocks, n_years = size["stocks"], size["years"]
    require_range("om.size.stocks", n_stocks, 1, 200)
    require_range("om.size.years", n_years, 8, 500)
    require_range("om.truth.sd_log_slope", truth["sd_log_slope"], 0)
    require_range("om.truth.sigma", truth["sigma"], 0)
    require_range("om.truth.rho", truth["rho"], -1, 1, above=True, below=True)
    truth = {name: jnp.asarray(value, float) for name, value in truth.items()}

    def stock(key: PRNGKeyArray, length: Any, depletion: Any) -> tuple[Array, Array, Array]:
        normals = jax.random.normal(key, (2 * n_years + 1,))
        slope = jnp.exp(truth["mean_log_slope"] + truth["sd_log_slope"] * normals[0])
        elapsed = (jnp.arange(n_years) - (n_years - length)) / (length - 1)
        wander = jnp.exp(0.1 * autocorrelated(normals[1 : n_years + 1], 0.8))
        ssb = jnp.where(elapsed >= 0, UNFISHED_SSB * depletion**elapsed * wander, jnp.nan)
        # A stock that can barely replace itself still has some density dependence.
        replacing = jnp.maximum(slope, 1.2)
        beta = (jnp.log(replacing) if curve == "ricker" else 1 - 1 / replacing) / UNFISHED_SSB
        relation = Relation(curve, 1 / slope, beta, truth["sigma"], truth["rho"], gives_mean)
        series = gather(ssb, ssb, jnp.full(n_years, SPR0), ar1=True)
        return ssb, relation.draw(series, normals[n_years + 1 :]), slope

    lengths = np.round(n_years * np.linspace(1, 0.5, n_stocks))
    depletions = 0.15 * 4 ** ((0.5 + 0.618 * np.arange(n_stocks)) % 1)  # unrelated to the length
    ssb, recruits, slopes = jax.vmap(stock)(jax.random.split(key, n_stocks), lengths, depletions)
    observations = Observations(
        in_record=jnp.ones(n_years, bool),
        ssb=ssb.T,
        recruits=recruits.T,
        spr0=jnp.where(jnp.isnan(ssb.T), jnp.nan, SPR0),
        first_year=LAST_YEAR - n_years + 1,
        stocks=tuple(f"stock_{k + 1:0{len(str(n_stocks))}d}" for k in range(n_stocks)),
    )
    truths = {
        "ricker_steepness": ricker_steepness_of(slopes),
        "sigma_r": jnp.broadcast_to(truth["sigma"], slopes.shape),
        "rho_r": jnp.broadcast_to(truth["rho"], slopes.shape),
    }
    for fitted in ("beverton_holt", "ricker"):  # both curves estimate the same slope
        truths |= {
            f"steepness_{fitted}": steepness_of(slopes),
            f"mean_log_slope_{fitted}": truth["mean_log_slope"],
            f"sd_log_slope_{fitted}": truth["sd_log_slope"],
            f"median_steepness_{fitted}": steepness_of(jnp.exp(truth["mean_log_slope"])),
        }
    return observations, truths
