"""The delay-difference likelihood: lognormal catch rates, and a recruitment deviate each year."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from estimators.delay_difference import outputs, simulation
from estimators.delay_difference.data import Data, gather, index_position
from estimators.delay_difference.hessian import derivatives, year_hessian
from estimators.delay_difference.population import Fishing, Population
from estimators.estimator import Columns, Likelihood, Params, States, Terms, Window
from estimators.inference.banded import windows
from estimators.inference.densities import HALF_LOG_2PI, masked_mean, normal_nll
from estimators.inference.fitting import Fit
from estimators.parameters import Linear, Logit, Parameter, Setting, Spread
from estimators.quantities import Prediction, Quantity, StockStatus
from operating_models.equations.delay_difference import catch_rate
from operating_models.errors import require_range
from operating_models.observations import Observations

SPREADS = {"process": "sigma_proc", "index": "sigma_obs", "recruit_index": "sigma_recruit_index"}
SMALLEST_SD = 0.005
VANISHED = 1e-4  # root mean square at which the printed objective has run away
SHORTFALL_SD = 0.05  # of the catch that the stock could not supply, as a share of its biomass


class Step(NamedTuple):
    """One year's data, with the fishing of its whole window."""

    fishing: Fishing
    has_cpue: Array
    log_depletion: Array  # that the catch rate implies
    has_recruit_index: Array | None
    log_recruit_index: Array | None


class DelayDifference(Likelihood):
    """Deriso dynamics fitted to catch rates. The assumed values are Atlantic bigeye's.

    `variant` is what becomes of the deviates: integrated out by Laplace (`default`), estimated
    under a fixed `variance_ratio` of process to observation error (`penalised`), or estimated by
    the printed objective, which has no maximum (`paper`).
    """

    name: ClassVar[str] = "delay_difference"
    tables: ClassVar[str] = "delay_difference"
    report: ClassVar[str] = "mse.reports.estimators.delay_difference.extend"
    conditioning: ClassVar[str] = "mse.truths.from_delay_difference.condition"
    hindcast_source: ClassVar[str | None] = "index"
    cpu_width: ClassVar[int] = 1

    variant: Literal["default", "penalised", "paper"] = "default"
    removal: Literal["predicted", "observed"] = "predicted"
    lag: int = 1
    bias_correction: bool = False
    variance_ratio: float = 4.0
    index: str | None = None
    use_recruit_index: bool = True
    survival: Setting = 0.6
    rho: Setting = float(np.exp(-0.11))
    b0: Setting = None
    steepness: Setting = None
    q: Setting = None
    sigma_obs: Setting = None
    sigma_proc: Setting = None
    recruit_q: Setting = None
    sigma_recruit_index: Setting = None

    def __check_init__(self) -> None:
        require_range("lag", self.lag, 1, 15)
        require_range("steepness", self.steepness, 0.2, 1, above=True)
        require_range("survival", self.survival, 0, 1, above=True, below=True)
        require_range("rho", self.rho, 0, 1)
        for name in ("b0", "q", "sigma_obs", "sigma_proc", "recruit_q", "sigma_recruit_index"):
            require_range(name, getattr(self, name), 0, above=True)
        require_range("variance_ratio", self.variance_ratio, 0, above=True)

    def check(self, observations: Observations) -> None:
        index_position(observations, self.index)

    def prepare(self, observations: Observations) -> Data:
        return gather(
            observations,
            self.index,
            by_effort=self.removal == "predicted",
            recruit_age=self.lag if self.use_recruit_index else None,
        )

    def parameters(self, data: Data) -> dict[str, Parameter]:
        b0 = 8 * jnp.max(data.removals.catch)
        log_cpue = masked_mean(data.log_cpue, data.has_cpue)
        declared = {
            "b0": Parameter(b0),
            "steepness": Parameter(0.7, Linear(0.25), lower=0.21, upper=1.0),
            "q": Parameter(jnp.exp(log_cpue) / (0.6 * b0)),
            "survival": Parameter(0.6, Logit()),
            "rho": Parameter(0.9, Linear(0.25), lower=0.0, upper=1.0),
        }
        spreads = {"default": ["sigma_obs", "sigma_proc"], "penalised": ["sigma_obs"], "paper": []}
        names = spreads[self.variant]
        if data.log_recruit_index is not None and data.has_recruit_index is not None:
            level = jnp.exp(masked_mean(data.log_recruit_index, data.has_recruit_index))
            declared["recruit_q"] = Parameter(level / (0.17 * b0))
            names += ["sigma_recruit_index"] * (self.variant != "paper")
        declared |= {name: Parameter(0.22, Spread(0.1), lower=SMALLEST_SD) for name in names}
        if self.variant != "default":
            # Not zeros, where the printed objective is already infinite.
            wobble = jnp.where(data.has_cpue, jnp.diff(data.log_cpue, prepend=log_cpue), 0.0)
            start = jnp.clip(wobble, -0.3, 0.3)
            declared["deviates"] = Parameter(start, Linear(), active=data.in_record)
        return declared

    @property
    def latent_order(self) -> int:
        return max(2, self.lag)

    def latent_start(self, params: Params, data: Data) -> States | None:
        return jnp.zeros((len(data.in_record), 1)) if self.variant == "default" else None

    def steps(self, params: Params, data: Data) -> Step:
        unfished_rate = catch_rate(params["b0"], params["q"] * data.removals.effort, params["q"])
        return Step(
            self.population(params).lagged(data.removals),
            data.has_cpue,
            data.log_cpue - jnp.log(unfished_rate),
            data.has_recruit_index,
            data.log_recruit_index,
        )

    def step_nll(self, params: Params, window: Window, step: Step) -> Terms:
        residuals, shortfall = self._residuals(params, window, step)
        terms = {
            name: normal_nll(residual, params[SPREADS[name]], seen)
            for name, (residual, seen) in residuals.items()
        }
        return terms | {"catch_shortfall": shortfall}

    def step_hessian(self, params: Params, window: Window, step: Step) -> Array:
        residuals, _ = self._residuals(params, window, step)
        by_log = {}  # each term's slope and curvature, by the log of what it predicts
        for name, (residual, seen) in residuals.items():
            precision = jnp.where(seen, params[SPREADS[name]] ** -2, 0.0)
            by_log[name] = (precision * residual, precision)
        biomass, (slope, bend) = window[-1, 0], by_log["index"]
        own = (bend - slope) / biomass**2
        own += derivatives(lambda b: _shortfall_nll(step.fishing.at(-1), b), biomass)[2]
        recruit_index = by_log.get("recruit_index", (jnp.zeros(()), jnp.zeros(())))
        terms = (by_log["process"], recruit_index, own)
        return year_hessian(self.population(params), window[:, 0], step.fishing, *terms)

    def states_of(self, params: Params, latent: States, data: Data) -> States:
        return self.population(params).project(latent[:, 0], data.removals)

    def latent_of(self, params: Params, states: States, data: Data) -> States:
        return self.population(params).years(states, data.removals).deviate[:, None]

    def step_log_jacobian(self, params: Params, window: Window, step: Step) -> Array:
        return -jnp.log(self.population(params).year(window[:, 0], step.fishing).recruits)

    def nll(self, params: Params, data: Data) -> Terms:
        if self.variant == "default":
            return {}
        squares, shortfall = self._sums_of_squares(params, data)
        spreads = self._spreads(params, squares)
        terms = {
            name: 0.5 * total / spreads[name] ** 2 + count * (jnp.log(spreads[name]) + HALF_LOG_2PI)
            for name, (total, count) in squares.items()
        }
        if self.variant == "penalised":
            # A fitted deviate is no observation: counting it would halve the variance.
            terms["process"] -= squares["process"][1] * jnp.log(spreads["index"])
        return terms | {"catch_shortfall": shortfall}

    def degenerate(self, params: Params, states: Any, data: Data) -> ArrayLike:
        if self.variant != "paper":
            return False
        spreads = self._spreads(params, self._sums_of_squares(params, data)[0])
        return jnp.min(jnp.stack(list(spreads.values()))) < VANISHED

    def population(self, params: Params) -> Population:
        """The dynamics under these parameters."""
        return Population.of(params, self.lag)

    def mean_deviate(self, params: Params) -> Array:
        """The deviates' mean: 0 unless the curve is to give mean, not median, recruitment."""
        if self.bias_correction and self.variant == "default":
            return -0.5 * params["sigma_proc"] ** 2
        return jnp.zeros(())

    def completed(self, params: Params, states: Any, data: Data) -> tuple[Params, States]:
        """Parameters with all their standard deviations, and states, whatever the variant."""
        if states is not None:
            return params, states
        spreads = self._spreads(params, self._sums_of_squares(params, data)[0])
        implied = {SPREADS[name]: sd for name, sd in spreads.items()}
        return params | implied, self.states_of(params, params["deviates"][:, None], data)

    def quantities(self, params: Params, states: Any, data: Data) -> dict[str, Quantity]:
        params, states = self.completed(params, states, data)
        return outputs.quantities(self.population(params), params, states, data)

    def predictions(self, params: Params, states: Any, data: Data) -> dict[str, Prediction]:
        params, states = self.completed(params, states, data)
        return outputs.predictions(self.population(params), params, states, data)

    def status(self, params: Params, states: Any, data: Data) -> StockStatus:
        params, states = self.completed(params, states, data)
        return outputs.status(self.population(params), states, data)

    def analyses(self, observations: Observations, fits: Mapping[str, Fit]) -> dict[str, Columns]:
        params = {name: values[0] for name, values in fits[""].params.items()}
        return {"equilibrium": outputs.equilibrium_curve(self.population(params))}

    def assumptions(self) -> dict[str, Any]:
        centre = "mean" if self.bias_correction and self.variant == "default" else "median"
        return {
            "age at recruitment (years)": self.lag,
            "yield removed": f"{self.removal}; the observed catch in years with no index",
            "the recruitment curve gives": f"{centre} recruitment",
            "biomass before the first year": "unfished",
        } | ({"variance ratio": self.variance_ratio} if self.variant == "penalised" else {})

    def simulate(
        self, params: Params, observations: Observations, key: PRNGKeyArray
    ) -> tuple[Observations, States]:
        data = self.prepare(observations)
        if "deviates" in params:
            params = self.completed(params, None, data)[0]
        position = index_position(observations, self.index)
        population, mean = self.population(params), self.mean_deviate(params)
        return simulation.simulate(population, params, mean, observations, data, position, key)

    def example(self, key: PRNGKeyArray, size: Mapping[str, int]) -> tuple[Params, Observations]:
        return simulation.example(size)

    def _residuals(
        self, params: Params, window: Window, step: Step
    ) -> tuple[dict[str, tuple[Array, ArrayLike]], Array]:
        """Each source's residual and whether it counts; and the penalty on catch not taken."""
        year = self.population(params).year(window[:, 0], step.fishing)
        residuals: dict[str, tuple[Array, ArrayLike]] = {
            "process": (year.deviate - self.mean_deviate(params), True),
            "index": (jnp.log(year.biomass) - step.log_depletion, step.has_cpue),
        }
        if step.log_recruit_index is not None and step.has_recruit_index is not None:
            predicted = jnp.log(params["recruit_q"] * params["b0"] * year.recruits)
            residuals["recruit_index"] = (
                predicted - step.log_recruit_index,
                step.has_recruit_index,
            )
        return residuals, _shortfall_nll(step.fishing.at(-1), year.biomass)

    def _sums_of_squares(self, params: Params, data: Data) -> tuple[dict[str, tuple], Array]:
        states = self.states_of(params, params["deviates"][:, None], data)
        residuals, shortfall = jax.vmap(self._residuals, (None, 0, 0))(
            params, windows(states, self.latent_order), self.steps(params, data)
        )
        residuals["process"] = (params["deviates"], data.in_record)  # free of rounding near zero
        squares = {
            name: (jnp.sum(jnp.where(seen, residual**2, 0.0)), jnp.sum(seen))
            for name, (residual, seen) in residuals.items()
        }
        return squares, jnp.sum(shortfall)

    def _spreads(self, params: Params, squares: dict[str, tuple]) -> dict[str, Array]:
        if self.variant == "paper":  # n/2 log(sum of squares) is the likelihood at these values
            return {name: jnp.sqrt(total / count) for name, (total, count) in squares.items()}
        spreads = {
            "process": jnp.sqrt(self.variance_ratio) * params["sigma_obs"],
            "index": params["sigma_obs"],
            "recruit_index": params.get("sigma_recruit_index", jnp.ones(())),
        }
        return {name: spreads[name] for name in squares}


def _shortfall_nll(fishing: Fishing, biomass: Array) -> Array:
    return 0.5 * (fishing.shortfall(biomass) / SHORTFALL_SD) ** 2
