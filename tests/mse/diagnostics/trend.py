"""A log-linear trend, for which least squares gives every diagnostic in closed form."""

import jax
import jax.numpy as jnp
import numpy as np

from estimators.inference.densities import normal_nll
from estimators.parameters import Linear, Parameter
from estimators.quantities import Prediction, Quantity
from operating_models.observations import Fleet, Observations, observed
from tests.estimators.toy_models import Toy

YEARS, SD = 24, 0.1
TIME = np.linspace(0, 1, YEARS)
NOISE = SD * np.random.default_rng(0).normal(size=YEARS)
STRAIGHT = 2 - TIME + NOISE
BENT = STRAIGHT - 6 * np.maximum(TIME - 0.7, 0)


def record(log_index):
    fleets = (Fleet("survey/north", index_unit="tonnes"),)
    index = np.exp(log_index)[:, None]
    return Observations(np.ones(YEARS, bool), index=index, first_year=2001, fleets=fleets)


class Trend(Toy):
    hindcast_source = "index"

    level: object = None
    slope: object = None

    def prepare(self, observations):
        return observations.in_record, *observed(jnp.log(observations.index), 0.0)

    def parameters(self, data):
        return {"level": Parameter(1.0), "slope": Parameter(0.1, Linear())}

    def biomass(self, params):
        return params["level"] * jnp.exp(params["slope"] * TIME)

    def nll(self, params, data):
        _, seen, values = data
        return {"index": normal_nll(values - jnp.log(self.biomass(params))[:, None], SD, seen)}

    def quantities(self, params, states, data):
        biomass = jnp.where(data[0], self.biomass(params), jnp.nan)
        return {
            "level": Quantity(params["level"]),
            "slope": Quantity(params["slope"], "identity"),
            "biomass": Quantity(biomass, axes=("year",), unit="t"),
        }

    def predictions(self, params, states, data):
        _, seen, values = data
        index, sd = jnp.where(seen, jnp.exp(values), jnp.nan), jnp.full(seen.shape, SD)
        return {"index": Prediction(index, self.biomass(params)[:, None], sd, ("year", "fleet"))}

    def simulate(self, params, observations, key):
        index = self.biomass(params) * jnp.exp(SD * jax.random.normal(key, (YEARS,)))
        return observations.replace(index=index[:, None]), None


class Treacherous(Trend):
    """`level` saturates, and the penalty on `slope` has a false minimum beside its start."""

    def biomass(self, params):
        return 7.5 * params["level"] / (1 + params["level"]) * jnp.exp(-TIME)

    def nll(self, params, data):
        wells = 20 * (params["slope"] ** 2 - 0.09) ** 2 + 0.3 * params["slope"]
        return super().nll(params, data) | {"prior": 10 * wells}
