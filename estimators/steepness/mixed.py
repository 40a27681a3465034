"""One curve fitted to all stocks at once, with log slope as a normal random effect."""

from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from estimators.estimator import Likelihood, Params, States, Terms, Window
from estimators.inference.densities import normal_nll
from estimators.inference.masks import masked_mean
from estimators.parameters import Correlation, Linear, Parameter, Scale, Setting, StandardDeviation
from estimators.quantities import Prediction, Quantity
from estimators.steepness.series import Relation, Series, columns, gather
from estimators.steepness.starts import SMALLEST_SIGMA, Start, least_squares
from operating_models.equations.recruitment import Curve, ricker_steepness_of, steepness_of
from operating_models.observations import Observations

# Where no stock's recruitment falls with its spawners, the mean slope runs off to infinity. It
# stops at a median steepness of 0.999.
LARGEST_MEAN = float(np.log(4 * 999))
SMALLEST_SD, LARGEST_SD = 0.01, 10.0
MOST_SATURATED = 0.85  # at the start


class Stocks(NamedTuple):
    """Everything has a leading stock axis."""

    series: Series
    start: Start


class Stock(NamedTuple):
    """One step of the random effects: a stock's data and its own parameters."""

    series: Series
    held: Array
    sigma: Array
    rho: Array


class LogAbove(Scale):
    """Linear below `knee` and logarithmic above, for a value that may be 0 or very large."""

    link = "identity"
    knee: ArrayLike = 1.0

    def working(self, value: ArrayLike) -> Array:
        return jnp.log1p(jnp.asarray(value) / self.knee)

    def natural(self, working: ArrayLike) -> Array:
        return jnp.expm1(working) * self.knee


class MixedModel(Likelihood):
    """Each stock keeps its own density dependence, residual SD and autocorrelation.

    Which measure of density dependence is held as the slope varies matters to Beverton-Holt. The
    `paper` holds 1 / K, which all but fixes the slope, so that the slopes' SD is estimated as if
    they were known. The default holds log(R / S) at the mean SSB, which the data give whatever
    the slope.
    """

    name: ClassVar[str] = "steepness"
    tables: ClassVar[str] = "steepness"
    hindcast_source: ClassVar[str | None] = "recruits"
    cpu_width: ClassVar[int] = 1

    curve: Curve = "ricker"
    variant: Literal["default", "paper"] = "default"
    ar1: bool = False
    bias_correction: bool = False
    mean_log_slope: Setting = None
    sd_log_slope: Setting = None
    sigma: Setting = None
    rho: Setting = None

    @property
    def held(self) -> Literal["beta", "inverse_k", "level"]:
        """The parameter that gives each stock its density dependence."""
        if self.curve == "ricker":
            return "beta"
        return "inverse_k" if self.variant == "paper" else "level"

    def prepare(self, observations: Observations) -> Stocks:
        def one(ssb: Array, recruits: Array, spr0: Array) -> Stocks:
            series = gather(ssb, recruits, spr0, ar1=self.ar1)
            return Stocks(series, least_squares(self.curve, series, MOST_SATURATED))

        return jax.vmap(one, 1)(*columns(observations))

    def parameters(self, data: Stocks) -> dict[str, Parameter]:
        start, seen = data.start, data.series.n_seen > 0
        log_slopes = -jnp.log(start.inverse_slope)
        mean = masked_mean(log_slopes, seen)
        sd = jnp.sqrt(masked_mean((log_slopes - mean) ** 2, seen) + 0.1)
        inverse_k, knee = start.beta / start.inverse_slope, 1 / data.series.mean_ssb
        held = {
            "beta": Parameter(start.beta, Linear(start.beta_unit), active=seen),
            "inverse_k": Parameter(inverse_k, LogAbove(knee), lower=0.0, active=seen),
            "level": Parameter(-jnp.log(start.inverse_slope_unit), Linear(0.3), active=seen),
        }
        return {
            "mean_log_slope": Parameter(mean, Linear(2.0), upper=LARGEST_MEAN),
            "sd_log_slope": Parameter(
                sd, StandardDeviation(0.3), lower=SMALLEST_SD, upper=LARGEST_SD
            ),
            self.held: held[self.held],
            "sigma": Parameter(start.sigma, lower=SMALLEST_SIGMA, active=seen),
        } | ({"rho": Parameter(0.0 * seen, Correlation(), active=seen)} if self.ar1 else {})

    @property
    def latent_order(self) -> int:
        return 0

    @property
    def is_quick(self) -> bool:
        return True

    @property
    def max_steps(self) -> int:
        return 600

    def latent_start(self, params: Params, data: Stocks) -> States:
        return -jnp.log(data.start.inverse_slope)[:, None]

    def steps(self, params: Params, data: Stocks) -> Stock:
        rho = params.get("rho", jnp.zeros_like(params["sigma"]))
        return Stock(data.series, params[self.held], params["sigma"], rho)

    def step_nll(self, params: Params, window: Window, step: Stock) -> Terms:
        log_slope = window[0, 0]
        return {
            "recruits": self._relation(log_slope, step).nll(step.series),
            "log_slope": normal_nll(log_slope - params["mean_log_slope"], params["sd_log_slope"]),
        }

    def step_log_jacobian(self, params: Params, window: Window, step: Stock) -> ArrayLike:
        """Puts the expected information in place of the observed in Laplace's determinant.

        Where a likelihood levels off towards h = 1 the observed information passes through 0,
        and the plain approximation has a pole there that attracts the optimiser.
        """
        if self.held != "level":  # linear in the log slope, so that the two are the same
            return 0.0

        def standardised(log_slope: Array) -> Array:
            centre, share = self._relation(log_slope, step).expected(step.series)
            return centre / (share * step.sigma)

        slopes = jax.jacfwd(standardised)(window[0, 0])
        expected = step.series.n_seen * step.series.mean(slopes**2) + params["sd_log_slope"] ** -2
        return 0.5 * jnp.log(self.step_hessian(params, window, step)[0, 0] / expected)

    def degenerate(self, params: Params, states: Any, data: Stocks) -> Array:
        return jnp.sum(data.series.n_seen >= 3) < 2

    def quantities(self, params: Params, states: States, data: Stocks) -> dict[str, Quantity]:
        curve, slopes = self.curve, jnp.exp(states[:, 0])
        mean = params["mean_log_slope"]
        found = {
            f"steepness_{curve}_shrunk": Quantity(
                steepness_of(slopes), "logit", ("stock",), truth=f"steepness_{curve}"
            ),
            f"mean_log_slope_{curve}": Quantity(mean, "identity"),
            f"sd_log_slope_{curve}": Quantity(params["sd_log_slope"]),
            f"median_steepness_{curve}": Quantity(steepness_of(jnp.exp(mean)), "logit"),
        }
        if curve == "ricker":
            found["steepness_ricker_own_shrunk"] = Quantity(
                ricker_steepness_of(slopes), axes=("stock",), truth="ricker_steepness"
            )
        return found

    def predictions(self, params: Params, states: States, data: Stocks) -> dict[str, Prediction]:
        def fitted(log_slope: Array, stock: Stock) -> tuple[Array, Array, Array]:
            return self._relation(log_slope, stock).fitted(stock.series)

        values = jax.vmap(fitted, out_axes=1)(states[:, 0], self.steps(params, data))
        return {"recruits": Prediction(*values, axes=("year", "stock"))}

    def simulate(
        self, params: Params, observations: Observations, key: PRNGKeyArray
    ) -> tuple[Observations, States]:
        def draw(log_slope: Array, stock: Stock, normals: Array) -> Array:
            relation = self._relation(log_slope, stock)
            if self.held == "level":  # a slope below the level would bend the curve upwards
                relation = relation._replace(beta=jnp.maximum(relation.beta, 0.0))
            return relation.draw(stock.series, normals)

        stocks = self.steps(params, self.prepare(observations))
        normals = jax.random.normal(key, (len(stocks.sigma), 1 + observations.n_years))
        log_slopes = params["mean_log_slope"] + params["sd_log_slope"] * normals[:, 0]
        recruits = jax.vmap(draw, out_axes=1)(log_slopes, stocks, normals[:, 1:])
        return observations.replace(recruits=recruits), log_slopes[:, None]

    def _relation(self, log_slope: Array, stock: Stock) -> Relation:
        inverse_slope, beta = jnp.exp(-log_slope), stock.held
        if self.held == "inverse_k":
            beta = stock.held * inverse_slope
        if self.held == "level":
            beta = (jnp.exp(-stock.held) - inverse_slope) / stock.series.mean_ssb
        return Relation(
            self.curve, inverse_slope, beta, stock.sigma, stock.rho, self.bias_correction
        )
