"""Likelihoods whose answers are known in closed form. Their data ride in `Observations.index`."""

import jax.numpy as jnp
import numpy as np

from estimators.estimator import Likelihood
from estimators.inference.densities import normal_nll
from estimators.parameters import Linear, Parameter, StandardDeviation
from estimators.quantities import Quantity
from operating_models.observations import Observations, observed

COUPLING = np.array([[1.0, 0.3], [-0.2, 0.8]])


def record(values):
    values = np.asarray(values, float)
    return Observations(np.ones(len(values), bool), index=values.reshape(len(values), -1))


class Toy(Likelihood):
    tables = "delay_difference"

    def prepare(self, observations):
        return observed(observations.index, 0.0)

    def quantities(self, params, states, data):
        found = {name: Quantity(value, "identity") for name, value in params.items()}
        if states is not None:
            found["states"] = Quantity(states, "identity")
        return found

    def predictions(self, params, states, data):
        return {}

    def simulate(self, params, observations, key):
        raise NotImplementedError


class NormalSample(Toy):
    """A mean that cannot be negative and a standard deviation. `shift` duplicates the mean."""

    mean: object = None
    sd: object = None
    shift: object = 0.0

    def parameters(self, data):
        return {
            "mean": Parameter(1.0, Linear(), lower=0.0),
            "sd": Parameter(1.0),
            "shift": Parameter(0.5, Linear()),
        }

    def nll(self, params, data):
        seen, values = data
        return {"index": normal_nll(values - params["mean"] - params["shift"], params["sd"], seen)}

    def quantities(self, params, states, data):
        return {
            "mean": Quantity(params["mean"], "identity", profile="mean"),
            "sd": Quantity(params["sd"]),
        }


class LinearChain(Toy):
    """Two coupled autoregressive states, each seen with error."""

    def parameters(self, data):
        return {
            "rho": Parameter(0.3, Linear()),
            "process": Parameter(0.7, StandardDeviation(), lower=1e-3),
            "error": Parameter(0.7, StandardDeviation(), lower=1e-3),
        }

    def latent_start(self, params, data):
        return jnp.zeros_like(data[1])

    def steps(self, params, data):
        return (*data, jnp.arange(len(data[1])) > 0)

    def step_nll(self, params, window, step):
        seen, values, is_later = step
        expected = jnp.where(is_later, params["rho"] * COUPLING @ window[0], 0.0)
        return {
            "process": normal_nll(window[1] - expected, params["process"]),
            "index": normal_nll(values - self.seen_as(window[1]), params["error"], seen),
        }

    def seen_as(self, state):
        return state


class CurvedChain(LinearChain):
    """Seen through a wave, so the Hessian depends on the mode and is not definite everywhere."""

    def seen_as(self, state):
        return state + 0.9 * jnp.sin(2 * state)


class DenseChain(CurvedChain):
    """The same model as one step, which makes its Hessian dense."""

    @property
    def latent_order(self):
        return 0

    def latent_start(self, params, data):
        return jnp.zeros((1, data[1].size))

    def steps(self, params, data):
        return tuple(values[None] for values in data)

    def step_nll(self, params, window, step):
        seen, values = step
        states = window.reshape(values.shape)
        expected = jnp.pad(params["rho"] * states[:-1] @ COUPLING.T, [(1, 0), (0, 0)])
        return {
            "process": normal_nll(states - expected, params["process"]),
            "index": normal_nll(values - self.seen_as(states), params["error"], seen),
        }


def chain_data(n_steps=25):
    """Draws from `LinearChain`, with gaps."""
    rng = np.random.default_rng(0)
    state, rows = np.zeros(2), []
    for _ in range(n_steps):
        state = 0.8 * COUPLING @ state + 0.6 * rng.normal(size=2)
        rows.append(state + 0.4 * rng.normal(size=2))
    values = np.array(rows)
    values[3], values[7, 1] = np.nan, np.nan
    return values
