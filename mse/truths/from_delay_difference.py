"""A delay-difference fit as a truth."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from estimators.delay_difference import DelayDifference
from estimators.delay_difference.outputs import fishing_mortality
from estimators.estimator import Params
from operating_models.delay_difference import FLEETS, DelayDifferenceStock, Lags
from operating_models.observations import Observations
from operating_models.stock import History, Truth


def condition(
    likelihood: DelayDifference,
    params: Params,
    states: Any,
    observations: Observations,
    key: PRNGKeyArray,
) -> History:
    data = likelihood.prepare(observations)
    params, states = likelihood.completed(params, states, data)
    population = likelihood.population(params)
    f = fishing_mortality(population, states, data)
    stock = DelayDifferenceStock(
        dynamics=population.dynamics,
        b0=params["b0"],
        q=params["q"],
        sigma_obs=params["sigma_obs"],
        sigma_proc=params["sigma_proc"],
        mean_deviate=likelihood.mean_deviate(params),
        recruit_q=params.get("recruit_q"),
        sigma_recruit_index=params.get("sigma_recruit_index"),
        last_f=jnp.maximum(f[-1], 1e-6),  # a closed fishery still needs a pattern to reopen with
        lag=likelihood.lag,
        first_year=observations.first_year,
    )
    deviates = population.years(states, data.removals).deviate
    normal = (deviates - stock.mean_deviate) / stock.sigma_proc

    def replay(state: Lags, year: tuple[Array, Array]) -> tuple[Lags, Truth]:
        return stock.advance(state, 0, year[0].reshape(1, 1), jnp.pad(year[1][None], (0, 2)))[:2]

    state, truth = jax.lax.scan(replay, stock.unfished(), (f, normal))
    fitted = likelihood.predictions(params, states, data)
    record = Observations(
        in_record=data.in_record,
        catch=data.removals.catch[:, None, None],
        index=fitted["index"].observed[:, None],
        recruit_index=fitted["recruit_index"].observed if "recruit_index" in fitted else None,
        first_year=observations.first_year,
        fleets=FLEETS,
    )
    return History(stock, state, truth, record)
