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
from estimators.indices import Indices, example_fleets
from operating_models.errors import require_range
from operating_models.observations import Observations


def simulate(
    population: Population,
    params: Params,
    mean_deviate: Array,
    observations: Observations,
    data: Data,
    key: PRNGKeyArray,
) -> tuple[Observations, States]:
    """New deviates and errors, under the same effort, or the same catch where that is removed."""
    indices = data.indices
    normal = jax.random.normal(key, (2 + len(indices.names), observations.n_years))
    states = population.project(mean_deviate + params["sigma_proc"] * normal[0], data.removals)
    fitted = outputs.predictions(population, params, states, data)
    expected = fitted["index"].predicted.reshape(observations.n_years, -1)
    if not indices.is_single:
        expected = expected[:, np.array(indices.positions)]
    errors = indices.sd(params) * jnp.concatenate([normal[1:2], normal[3:]]).T
    drawn = jnp.where(indices.seen, expected * jnp.exp(errors), jnp.nan)
    if indices.is_single:  # where effort is what is known, the catch carries the CPUE's error
        change = jnp.where(data.removals.by_effort, (drawn / indices.observed())[:, 0], 1.0)
    else:
        fishing, biomass = population.fishing(data.removals), states[:, 0]
        change = 1 - fishing.shortfall(biomass) * biomass / jnp.maximum(fishing.catch, 1e-300)
    recruit_index = None
    if (recruits := fitted.get("recruit_index")) is not None:
        recruit_index = recruits.predicted * jnp.exp(recruits.sd * normal[2])
        recruit_index = jnp.where(jnp.isnan(recruits.observed), jnp.nan, recruit_index)
    simulated = observations.replace(
        catch=jnp.asarray(observations.catch) * change[:, None, None],
        index=indices.by_fleet(drawn, jnp.asarray(observations.index)),
        recruit_index=recruit_index,
    )
    return simulated, states


def example(size: Mapping[str, int]) -> tuple[Params, Observations]:
    """A stock like Atlantic bigeye, whose effort rises for 38 years as in the paper."""
    size = overridden({"years": 38, "recruit_index": 0, "indices": 1}, size, "om.size")
    require_range("om.size.years", size["years"], 5, 500)
    values = {
        "b0": 785_000.0,
        "steepness": 0.8,
        "survival": 0.6,
        "rho": np.exp(-0.11),
        "sigma_proc": 0.26,
    }
    elapsed = np.linspace(0, 1, size["years"])
    effort = 12_000 * (160_000 / 12_000) ** elapsed
    cpue = jnp.asarray(np.exp(0.5 - 0.85 * elapsed**2))
    design = example_fleets(cpue * effort, cpue, size["indices"], first_year=1961)
    indices = Indices.of(design, tuple(range(size["indices"])), use_cv=False)
    values |= dict.fromkeys(indices.keys("q"), 2.2e-6)
    values |= dict.fromkeys(indices.keys("sigma_obs"), 0.12)
    if size["recruit_index"]:
        values |= {"recruit_q": 1e-5, "sigma_recruit_index": 0.3}
        design = design.replace(recruit_index=jnp.ones(size["years"]))
    return {name: jnp.asarray(value, float) for name, value in values.items()}, design
