"""A management procedure: estimator, rule, limits, timing and implementation."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from estimators.estimator import Likelihood
from mse.procedures.allocation import Advice, Allocation
from mse.procedures.assessment import Assessment
from mse.procedures.implementation import Implementation
from mse.procedures.limits import Limits
from mse.procedures.naming import require_known
from mse.procedures.ramps import StatusRule
from mse.procedures.rules import HarvestRate, Rule
from mse.procedures.sources import Source
from operating_models.errors import InputError, require_range
from operating_models.observations import SOURCES, Observations

MAX_YEARS = 200  # of an interval or a lag


class Procedure(eqx.Module):
    """Every `interval` years: observe, estimate, apply the rule, limit the advice, implement it."""

    rule: Rule
    estimator: Likelihood | Source | None = None
    percentile: float | None = None  # use this quantile of a fitted biomass, such as 0.4
    limits: Limits = Limits()
    fallback: float = 1.0  # after a failed assessment, the last advice times this

    interval: int = 3
    data_lag: int = 0  # with 0, the data run to the end of the year before the decision
    source_lags: dict[str, int] = eqx.field(default_factory=dict)  # beyond `data_lag`
    implementation_lag: int = 0  # years from a decision to its first year in force
    revise_after_months: int | None = None  # decide within the year, from its first months

    advice: Advice = "tac"
    allocation: Allocation = Allocation()
    implementation: Implementation = Implementation()

    reference_years: int = 3  # of history, which define the recent catch and index
    index_weights: dict[str, float] = eqx.field(default_factory=dict)

    tuning_parameter: str | None = None  # by default the rule's first number
    bounds: dict[str, tuple[float, float]] = eqx.field(default_factory=dict)  # for tuning

    def __check_init__(self) -> None:
        require_range("interval", self.interval, 1, MAX_YEARS)
        require_range("data_lag", self.data_lag, 0, MAX_YEARS)
        require_range("implementation_lag", self.implementation_lag, 0, MAX_YEARS)
        require_range("reference_years", self.reference_years, 1)
        require_range("fallback", self.fallback, 0, 1)
        require_range("percentile", self.percentile, 0, 1, above=True, below=True)
        require_known("source_lags", self.source_lags, SOURCES, "a source of data")
        for name, lag in self.source_lags.items():
            require_range(f"source_lags.{name}", lag, 0, MAX_YEARS)
        for name, weight in self.index_weights.items():
            require_range(f"index_weights.{name}", weight, 0)
        if self.percentile is not None and not self.fits:
            raise InputError("percentile needs a fitted estimator. Remove it, or name one.")
        self._check_units()
        self._check_revision()
        self._check_bounds()

    @property
    def fits(self) -> bool:
        """Whether an estimator is fitted in the loop."""
        return isinstance(self.estimator, Likelihood)

    @property
    def source(self) -> Source | None:
        """The estimation stage."""
        if isinstance(self.estimator, Likelihood):
            return Assessment(self.estimator, self.percentile)
        return self.estimator

    @property
    def cpu_width(self) -> int:
        """Replicates to run side by side on a CPU."""
        return (self.estimator or Source).cpu_width

    def seen(self, record: Observations, year: ArrayLike) -> Observations:
        """The part of the record that is available at the start of a year."""
        return record.until(year - self.data_lag, self.source_lags)

    def seasons_before_revision(self, n_seasons: int) -> int:
        """How many whole seasons have been fished and reported by the revision."""
        return (self.revise_after_months or 0) * n_seasons // 12

    def check(self, history: Observations) -> None:
        """Raise `InputError` if an operating model's history lacks what the procedure needs."""
        if history.catch is None:
            raise InputError("It needs observed catches, and this operating model gives none.")
        lag = self.data_lag + max(self.source_lags.values(), default=0)
        if lag >= history.n_years:
            raise InputError(
                f"Its lag of {lag} years hides the whole history of {history.n_years}. "
                "Shorten data_lag or source_lags."
            )
        n_seasons = history.catch.shape[1]
        if self.revise_after_months and not self.seasons_before_revision(n_seasons):
            raise InputError(
                f"It revises the TAC after {self.revise_after_months} months, and the operating "
                f"model has {n_seasons} season(s) a year. Set om.seasons=12."
            )
        if self.source is not None:
            self.source.check(history)
        self.allocation.plan(history, jnp.ones(history.catch.shape[2]), self.advice)

    # Tuning

    def numbers(self) -> dict[str, Any]:
        """What can be tuned: the floats of the rule, then of the limits. `levels_0` is an item."""
        found: dict[str, Any] = {}
        for part in (self.rule, self.limits):
            for path, value in jax.tree.leaves_with_path(part):
                if isinstance(value, float) or eqx.is_inexact_array(value):
                    found.setdefault(jax.tree_util.keystr(path, simple=True, separator="_"), value)
        return found

    def with_numbers(self, values: Mapping[str, Any]) -> Self:
        """A copy with some of `numbers` changed. They may be traced, and are not checked."""
        left = dict(values)

        def changed(path: Any, value: Any) -> Any:
            return left.pop(jax.tree_util.keystr(path[1:], simple=True, separator="_"), value)

        parts = jax.tree.map_with_path(changed, (self.rule, self.limits))
        return eqx.tree_at(lambda procedure: (procedure.rule, procedure.limits), self, parts)

    def _check_bounds(self) -> None:
        known, kind = list(self.numbers()), "a number set in the rule or the limits"
        require_known("bounds", self.bounds, known, kind)
        require_known("tuning_parameter", filter(None, [self.tuning_parameter]), known, kind)
        for name, (lower, upper) in self.bounds.items():
            require_range(f"The upper end of bounds.{name}", upper, lower, above=True)

    def _check_units(self) -> None:
        in_tonnes = {
            "rule.tonnes": getattr(self.rule, "tonnes", None) is not None,
            "limits.cap_tonnes": self.limits.cap_tonnes is not None,
            "rule.rate": isinstance(self.rule, HarvestRate) and self.rule.rate is not None,
            "rule.base=msy_rate": isinstance(self.rule, StatusRule)
            and self.rule.base == "msy_rate",
        }
        for key, is_set in in_tonnes.items():
            if is_set and self.advice == "effort":
                raise InputError(f"{key} works in tonnes. Remove it, or set advice=tac.")

    def _check_revision(self) -> None:
        if self.revise_after_months is None:
            return
        require_range("revise_after_months", self.revise_after_months, 1, 11)
        lags = [self.source_lags.get(source, 0) for source in ("catch", "effort")]
        if self.interval != 1 or self.data_lag or self.implementation_lag or any(lags):
            raise InputError(
                "revise_after_months decides every year from that year's catch and effort. "
                "Set interval=1, data_lag=0 and implementation_lag=0, and lag neither source."
            )
