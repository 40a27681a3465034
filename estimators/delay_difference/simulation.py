"""Data from the delay-difference model itself."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from estimators.delay_difference import outputs
from estimators.delay_difference.data import Data
from estimators.delay_difference.population import Population
from estimators.estimator import Params, States, overridden
from operating_models.errors import require_range
from operating_models.observations import Fleet, Observations


def simulate(
    population: Population,
    params: Params,
    mean_deviate: Array,
    observations: Observations,
    data: Data,
    index_position: int,
    key: PRNGKeyArray,
) -> tuple[Observations, States]:
    """New deviates and errors, under the same effort, or the same catch where that is removed."""
    normal = jax.random.normal(key, (3, observations.n_years))
    states = population.project(mean_deviate + params["sigma_proc"] * normal[0], data.removals)
    drawn = {
        name: jnp.where(jnp.isnan(fitted.observed), jnp.nan, fitted.predicted)
        * jnp.exp(fitted.sd * error)
        for (name, fitted), error in zip(
            outputs.predictions(population, params, states, data).items(), normal[1:], strict=False
        )
    }
    # Where effort is what is known, the catch carries the catch rate's error.
    change = jnp.where(data.removals.by_effort, drawn["index"] / jnp.exp(data.log_cpue), 1.0)
    simulated = observations.replace(
        catch=jnp.asarray(observations.catch) * change[:, None, None],
        index=jnp.asarray(observations.index).at[:, index_position].set(drawn["index"]),
        recruit_index=drawn.get("recruit_index"),
    )
    return simulated, states


def example(size: Mapping[str, int]) -> tuple[Params, Observations]:
    """A stock like Atlantic bigeye, whose effort rises for 38 years as in the paper."""
    size = overridden({"years": 38, "recruit_index": 0}, size, "om.size")
    require_range("om.size.years", size["years"], 5, 500)
    values = {
        "b0": 785_000.0,
        "steepness": 0.8,
        "q": 2.2e-6,
        "survival": 0.6,
        "rho": np.exp(-0.11),
        "sigma_obs": 0.12,
        "sigma_proc": 0.26,
    }
    if size["recruit_index"]:
        values |= {"recruit_q": 1e-5, "sigma_recruit_index": 0.3}
    elapsed = np.linspace(0, 1, size["years"])
    effort = 12_000 * (160_000 / 12_000) ** elapsed
    cpue = np.exp(0.5 - 0.85 * elapsed**2)
    design = Observations(
        in_record=jnp.ones(size["years"], bool),
        catch=jnp.asarray(effort * cpue)[:, None, None],
        index=jnp.asarray(cpue)[:, None],
        recruit_index=jnp.ones(size["years"]) if size["recruit_index"] else None,
        first_year=1961,
        fleets=(Fleet("all", index_unit="tonnes"),),
    )
    return {name: jnp.asarray(value, float) for name, value in values.items()}, design
