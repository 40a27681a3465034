"""The estimator as users name it: each curve on each stock, then on all stocks together."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from estimators.estimator import Columns, Estimator, Part
from estimators.inference.fitting import Fit
from estimators.parameters import Prior, Setting
from estimators.steepness import analyses, simulation
from estimators.steepness.mixed import MixedModel
from estimators.steepness.series import columns
from estimators.steepness.single import LEAST_STEEPNESS, StockRecruit
from operating_models.equations.recruitment import Curve
from operating_models.errors import InputError, require_range
from operating_models.observations import Observations


class Steepness(Estimator):
    """Stock-recruit curves, and the distribution of their slopes among stocks.

    With `om=self` the true curve is the first of `curves`. `steepness` and `beta` act on the
    fits to single stocks, and a fixed steepness leaves the mixed model nothing to estimate.
    """

    name: ClassVar[str] = "steepness"
    tables: ClassVar[str] = "steepness"
    report: ClassVar[str] = "mse.reports.estimators.steepness.extend"
    cpu_width: ClassVar[int] = 1

    variant: Literal["default", "paper"] = "default"
    curves: tuple[Curve, ...] = ("beverton_holt", "ricker")
    mixed: bool = True
    ar1: bool = False
    bias_correction: bool = False
    steepness: Setting = None
    beta: Setting = None
    sigma: Setting = None
    rho: Setting = None
    mean_log_slope: Setting = None
    sd_log_slope: Setting = None

    def __check_init__(self) -> None:
        if not self.curves or len(set(self.curves)) < len(self.curves):
            raise InputError("estimator.curves must list beverton_holt, ricker or both, each once.")
        if self.rho is not None and not isinstance(self.rho, str) and not self.ar1:
            raise InputError("estimator.rho belongs to AR(1) residuals. Set estimator.ar1=true.")
        require_range(
            "steepness", self.steepness, LEAST_STEEPNESS, 1, below="ricker" in self.curves
        )
        require_range("rho", self.rho, -1, 1, above=True, below=True)
        for name in ("beta", "sigma", "sd_log_slope"):
            require_range(name, getattr(self, name), 0, above=True)

    def check(self, observations: Observations) -> None:
        columns(observations)

    def parts(self, observations: Observations) -> list[Part]:
        ssb, recruits, spr0 = columns(observations)
        names = _stock_names(observations)
        by_stock = Observations(
            in_record=jnp.broadcast_to(observations.in_record, ssb.T.shape),
            ssb=ssb.T[:, :, None],
            recruits=recruits.T[:, :, None],
            spr0=spr0.T[:, :, None],
            first_year=observations.first_year,
        )
        parts = [Part(self.single(curve), by_stock, names, curve) for curve in self.curves]
        if self.mixed and len(names) > 1 and self._estimates_steepness:
            together = Observations(
                in_record=jnp.asarray(observations.in_record)[None],
                ssb=ssb[None],
                recruits=recruits[None],
                spr0=spr0[None],
                first_year=observations.first_year,
                stocks=names,
            )
            parts += [
                Part(self.mixed_model(curve), together, name=f"{curve}_mixed")
                for curve in self.curves
            ]
        return parts

    def single(self, curve: Curve) -> StockRecruit:
        """The likelihood of one stock."""
        return StockRecruit(
            curve, self.ar1, self.bias_correction, self.steepness, self.beta, self.sigma, self.rho
        )

    def mixed_model(self, curve: Curve) -> MixedModel:
        """The likelihood of all stocks together."""
        return MixedModel(
            curve=curve,
            variant=self.variant,
            ar1=self.ar1,
            bias_correction=self.bias_correction,
            mean_log_slope=self.mean_log_slope,
            sd_log_slope=self.sd_log_slope,
            sigma=self.sigma,
            rho=self.rho,
        )

    def sample(
        self, key: PRNGKeyArray, truth: Mapping[str, Any], size: Mapping[str, int]
    ) -> tuple[Observations, dict[str, Array]]:
        return simulation.sample(key, self.curves[0], truth, size, gives_mean=self.bias_correction)

    def analyses(self, observations: Observations, fits: Mapping[str, Fit]) -> dict[str, Columns]:
        singles = [part for part in self.parts(observations) if part.name in self.curves]
        tables = {
            "points": [analyses.points(observations, _stock_names(observations))],
            "curves": [analyses.curves(part, fits[part.name]) for part in singles],
            "profiles": [
                analyses.profiles(part, fits[part.name])
                for part in singles
                if self._estimates_steepness
            ],
            "distribution": [
                analyses.distribution(curve, fits[f"{curve}_mixed"])
                for curve in self.curves
                if f"{curve}_mixed" in fits
            ],
        }
        return {name: analyses.stacked(pieces) for name, pieces in tables.items() if pieces}

    def assumptions(self) -> dict[str, Any]:
        median = "median recruitment; estimator.bias_correction=true makes it the mean"
        return {
            "steepness": "a / (a + 4) for either curve, a being the slope in replacement spawners",
            "the recruitment curve gives": "mean recruitment" if self.bias_correction else median,
            "residuals": "lognormal, AR(1)" if self.ar1 else "lognormal, independent",
            "spawners": "known without error",
        }

    @property
    def _estimates_steepness(self) -> bool:
        return self.steepness is None or isinstance(self.steepness, Prior | str)


def _stock_names(observations: Observations) -> tuple[str, ...]:
    assert observations.ssb is not None
    count = observations.ssb.shape[-1]
    return observations.stocks or (("all",) if count == 1 else tuple(map(str, range(1, count + 1))))
