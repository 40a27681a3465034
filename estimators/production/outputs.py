"""What follows from a production fit: series, MSY quantities and the stock's status."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.estimator import Columns, Params
from estimators.production.population import Data, LogDepletion, Population
from estimators.quantities import Prediction, Quantity, StockStatus
from operating_models.tracing import computed


def quantities(params: Params, log_depletion: LogDepletion, data: Data) -> dict[str, Quantity]:
    """Parameters, reference points and series."""
    population = Population.of(params)
    dynamics, k = population.dynamics, population.k
    depletion, f = jnp.exp(log_depletion), population.harvest_rate(log_depletion, data.catch)

    def series(values: Array, unit: str = "", truth: str | None = None) -> Quantity:
        masked = jnp.where(data.in_record, values, jnp.nan)
        return Quantity(masked, axes=("year",), unit=unit, truth=truth)

    return {
        "msy": Quantity(population.msy, unit="t"),
        "k": Quantity(k, unit="t", truth="b0"),
        "r": Quantity(dynamics.r, unit="per year"),
        "shape": Quantity(params["shape"], "identity", profile="shape"),
        "bmsy": Quantity(k * dynamics.depletion_at_msy(), unit="t"),
        "fmsy": Quantity(dynamics.f_msy(), unit="per year"),
        "initial_depletion": Quantity(params["initial_depletion"], profile="initial_depletion"),
        "sigma_proc": Quantity(params["sigma_proc"]),
        **data.indices.quantities(params, "q"),
        **data.indices.quantities(params, "sigma_obs"),
        "biomass": series(k * depletion, "t"),
        "f": series(f, "per year"),
        "depletion": series(depletion, truth="biomass_depletion"),
        "b_bmsy": series(depletion / dynamics.depletion_at_msy()),
        "f_fmsy": series(f / dynamics.f_msy()),
    }


def predictions(params: Params, log_depletion: LogDepletion, data: Data) -> dict[str, Prediction]:
    """The fitted indices."""
    biomass = Population.of(params).k * jnp.exp(log_depletion)
    expected = jnp.outer(biomass, data.indices.values(params, "q"))
    return {"index": data.indices.prediction(expected, params)}


def status(params: Params, log_depletion: LogDepletion, data: Data) -> StockStatus:
    """The year after the record, with no process error."""
    population = Population.of(params)
    dynamics, last = population.dynamics, (log_depletion[data.last], data.catch[data.last])
    depletion = jnp.exp(population.following(*last))
    unfished = population.unfished(jnp.append(population.process_errors(log_depletion, data), 0.0))
    return StockStatus(
        biomass=population.k * depletion,
        b_bmsy=depletion / dynamics.depletion_at_msy(),
        depletion=depletion,
        dynamic_depletion=depletion * jnp.exp(-unfished[data.last + 1]),
        b0=population.k,
        msy=population.msy,
        f_msy=dynamics.f_msy(),
        f_fmsy=population.harvest_rate(*last) / dynamics.f_msy(),
    )


def equilibrium_curve(params: Params) -> Columns:
    """Equilibrium biomass and yield, from no fishing to almost no stock."""
    depletion = np.linspace(1.0, 0.005, 200)
    k, rate = computed(_capacity_and_growth, params, np.log(depletion))
    f = np.abs(rate)
    biomass = float(k) * depletion
    return {"f": f, "biomass": biomass, "yield": f * biomass}


def _capacity_and_growth(params: Params, log_depletion: Array) -> tuple[Array, Array]:
    population = Population.of(params)
    return population.k, population.dynamics.growth_rate(log_depletion)
