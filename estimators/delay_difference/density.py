"""One year's residuals, the terms that they give, and the sums of squares of the whole record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.delay_difference.data import Data
from estimators.delay_difference.hessian import derivatives, year_hessian
from estimators.delay_difference.population import Harvest, Population
from estimators.estimator import Params, Terms
from estimators.inference.banded import windows
from estimators.inference.densities import normal_nll
from operating_models.dynamics.delay_difference import catch_rate

SHORTFALL_SD = 0.05  # of the catch that the stock could not supply, as a share of its biomass

Biomasses = Float[Array, " lag"]  # a window of states, the newest last


class Step(NamedTuple):
    """One year's data, with the fishing of its whole window."""

    fishing: list[Harvest]
    mean_deviate: Array
    has_index: Bool[Array, " index"]
    log_depletion: Float[Array, " index"]  # that each index implies
    index_sd: Float[Array, " index"] | None  # None where the variance is not a parameter
    has_recruit_index: Array | None
    log_recruit_index: Array | None


class LogResidual(NamedTuple):
    """The log of a prediction less that of its datum, and whether there is one."""

    value: Array
    counts: ArrayLike


def steps(population: Population, params: Params, data: Data, mean_deviate: Array) -> Step:
    """Every year's."""
    indices, q = data.indices, data.indices.values(params, "q")
    # With one index F is q times its effort. With several it depends on the biomass.
    unfished = catch_rate(population.b0, jnp.outer(data.removals.effort, q), q[None])
    if not indices.is_single:
        unfished = population.b0 * q[None]
    return Step(
        population.lagged(data.removals),
        jnp.broadcast_to(mean_deviate, data.in_record.shape),
        indices.seen,
        indices.log_values - jnp.log(unfished),
        indices.sd(params) if indices.keys("sigma_obs")[0] in params else None,
        data.has_recruit_index,
        data.log_recruit_index,
    )


def residuals(
    population: Population, params: Params, window: Biomasses, step: Step
) -> dict[str, LogResidual]:
    """Epsilon, omega and xi of equations 6 to 8, by source."""
    year = population.year(window, step.fishing)
    found = {
        "process": LogResidual(year.deviate - step.mean_deviate, True),
        "index": LogResidual(_log_indexed(step, year.biomass) - step.log_depletion, step.has_index),
    }
    if step.log_recruit_index is not None and step.has_recruit_index is not None:
        predicted = jnp.log(params["recruit_q"] * params["b0"] * year.recruits)
        found["recruit_index"] = LogResidual(
            predicted - step.log_recruit_index, step.has_recruit_index
        )
    return found


def year_nll(population: Population, params: Params, window: Biomasses, step: Step) -> Terms:
    """The normal densities of `residuals`, and the penalty on catch that is not taken."""
    terms = {
        name: jnp.sum(normal_nll(value, _sd(name, params, step), counts))
        for name, (value, counts) in residuals(population, params, window, step).items()
    }
    return terms | {"catch_shortfall": _shortfall_nll(step.fishing[-1], window[-1])}


def standardised(population: Population, params: Params, window: Biomasses, step: Step) -> Array:
    """Everything that `year_nll` squares."""
    pieces = [
        jnp.where(counts, value / _sd(name, params, step), 0.0)
        for name, (value, counts) in residuals(population, params, window, step).items()
    ]
    return jnp.hstack([*pieces, step.fishing[-1].shortfall(window[-1]) / SHORTFALL_SD])


def hessian(
    population: Population, params: Params, window: Biomasses, step: Step, exactness: ArrayLike
) -> Array:
    """That of `year_nll`. An `exactness` of 0 leaves the Gauss-Newton part alone."""
    by_log = {}  # each term's slope and curvature, by the log of what it predicts
    for name, (value, counts) in residuals(population, params, window, step).items():
        precision = jnp.where(counts, _sd(name, params, step) ** -2, 0.0)
        by_log[name] = (jnp.sum(precision * value) * exactness, jnp.sum(precision))
    fishing, biomass = step.fishing[-1], window[-1]
    _, log_slope, log_bend = derivatives(lambda b: _log_indexed(step, b), biomass)
    own = by_log["index"][0] * log_bend + by_log["index"][1] * log_slope**2
    short, (slope, bend) = fishing.shortfall(biomass), fishing.shortfall_slopes(biomass)
    own += (slope**2 + exactness * short * bend) * SHORTFALL_SD**-2
    recruit_index = by_log.get("recruit_index", (jnp.zeros(()), jnp.zeros(())))
    return year_hessian(population, window, step.fishing, by_log["process"], recruit_index, own)


def sums_of_squares(
    population: Population, params: Params, data: Data
) -> tuple[dict[str, tuple[Array, Array]], Array]:
    """Where the deviates are parameters: each source's sum and count, and the catch's penalty."""
    states = population.project(params["deviates"], data.removals)
    all_steps = steps(population, params, data, jnp.zeros(()))
    found = jax.vmap(lambda window, step: residuals(population, params, window, step))(
        windows(states, population.order)[..., 0], all_steps
    )
    found["process"] = LogResidual(params["deviates"], data.in_record)  # free of rounding near zero
    squares = {
        name: (jnp.sum(jnp.where(counts, value**2, 0.0)), jnp.sum(counts))
        for name, (value, counts) in found.items()
    }
    return squares, jnp.sum(_shortfall_nll(population.fishing(data.removals), states[:, 0]))


def _log_indexed(step: Step, biomass: Array) -> Array:
    is_single = len(step.log_depletion) == 1
    return jnp.log(biomass if is_single else step.fishing[-1].mean_biomass(biomass))


def _sd(source: str, params: Params, step: Step) -> Array:
    if source == "index":
        assert step.index_sd is not None
        return step.index_sd
    return params["sigma_proc" if source == "process" else "sigma_recruit_index"]


def _shortfall_nll(fishing: Harvest, biomass: Array) -> Array:
    return 0.5 * (fishing.shortfall(biomass) / SHORTFALL_SD) ** 2
