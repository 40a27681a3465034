"""`om=stock_synthesis`: its settings, and how a report becomes a checked operating model."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators.estimator import Estimator
from mse.truths.resolving import Truths, WeightedModel
from mse.truths.stock_synthesis.assessment import Assessment
from mse.truths.stock_synthesis.replay import Replay, exact
from mse.truths.stock_synthesis.report import Report, report_files
from operating_models.age_structured import past
from operating_models.age_structured.equilibrium import Recruitment, per_recruit
from operating_models.age_structured.sampling import Sampling
from operating_models.age_structured.schedules import Schedules
from operating_models.age_structured.sources import Catchability, Measured, Sources
from operating_models.age_structured.stock import AgeStructuredStock
from operating_models.age_structured.trials import Trials
from operating_models.errors import InputError, require_range
from operating_models.tracing import traced

LEAST_PAIRS = 10  # of consecutive years, below which an index's errors are taken as independent


class StockSynthesis(Truths):
    """The truth from a Report.sso. Several runs of one assessment have equal weights."""

    # None is the report's value. Another changes the future and the reference points only.
    steepness: float | None = None
    sigma_r: float | None = None
    rho_r: float | None = None
    max_f: float = 3.0
    tolerance: float = 0.1  # a replay whose SSB is further than this from the report is refused
    # An index's `cv` here is added, in variance, to that of its residuals.
    observe: Sources = Sources(index=Measured())
    trials: Trials = Trials()

    def __check_init__(self) -> None:
        require_range("om.steepness", self.steepness, 0.2, 1, above=True)
        require_range("om.sigma_r", self.sigma_r, 0)
        require_range("om.rho_r", self.rho_r, -1, 1, above=True, below=True)
        require_range("om.max_f", self.max_f, 0, above=True)
        require_range("om.tolerance", self.tolerance, 0, above=True)

    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        paths = report_files(data)
        assessments = [_read(path.resolve(), path.stat().st_mtime_ns) for path in paths]
        if len(paths) == 1:
            return [WeightedModel(name, 1.0, self.replay(assessments[0]))]
        labels = [path.relative_to(Path(data).expanduser()).as_posix() for path in paths]
        if len({(one.years, len(one.durations)) for one in assessments}) > 1:
            raise InputError(
                f"{data} has reports of different years or seasons, which cannot be pooled: "
                f"{', '.join(labels[:5])}. Set data to one of them."
            )
        return [
            WeightedModel(f"{name}, {label}", 1 / len(paths), self.replay(assessment))
            for label, assessment in zip(labels, assessments, strict=True)
        ]

    def replay(self, source: Assessment) -> Replay:
        """Run the past once without error, to compare it with the report and to fit the indices."""
        first = self._unchecked(source)
        ours = jax.device_get(exact(traced(first)))
        catch, their_catch = ours["catch"].sum((1, 2)), source.catch.sum((1, 2))
        mismatch = {
            "ssb": float(np.max(np.abs(ours["ssb"] / source.ssb - 1))),
            "catch": float(np.max(np.abs(catch - their_catch) / np.maximum(their_catch, 1e-6))),
        }
        if not mismatch["ssb"] <= self.tolerance:
            raise InputError(
                f"The replay of {source.report.path} misses its SSB by {mismatch['ssb']:.1%} at "
                "worst, so it has a feature that is not imported. Raise om.tolerance to go on "
                f"all the same. Simplified: {'. '.join(first.simplifications)}."
            )

        q, sigma, rho, last = np.transpose(
            [_index_error(residuals) for residuals in np.log(source.index / ours["index"]).T]
        )
        cv = np.sqrt(np.expm1(sigma**2) + self.observe.index.cv**2)
        index = dataclasses.replace(self.observe.index, cv=cv)
        sampling = dataclasses.replace(
            first.stock.sampling,
            q=q,
            sources=dataclasses.replace(self.observe, index=index),
            catchability=Catchability(rho=rho),
        )
        return dataclasses.replace(
            first,
            stock=dataclasses.replace(first.stock, sampling=sampling, trials=self.trials),
            index_deviate=last,
            mismatch=mismatch,
            points={name: (float(ours[name]), value) for name, value in source.published().items()},
        )

    def _unchecked(self, source: Assessment) -> Replay:
        names = ("steepness", "sigma_r", "rho_r")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        steepness, sigma, rho = (float(given.get(name, getattr(source, name))) for name in names)
        if source.curve == "ricker":
            require_range("om.steepness", steepness, 0.2, 1, above=True, below=True)
        simplifications = list(source.simplifications)
        if given:
            simplifications.append(f"The assessment is not refitted for om.{', om.'.join(given)}")
        ssb0 = source.r0 * float(_unfished_ssb_per_recruit(source.schedules, source.f[0]))
        no_fleet = np.zeros(len(source.fleets))
        sampling = Sampling(
            tuple(source.fleets),
            q=no_fleet + 1,
            sources=Sources(index=Measured()),
            r0=source.r0,
            first_year=source.years[0],
            stocks=("assessed",),
        )
        stock = AgeStructuredStock(
            source.schedules,
            Recruitment(source.r0, ssb0, steepness, sigma, rho, source.curve),
            sampling,
            recent=past.recent(source.f),
            history_years=len(source.years),
            f_limit=self.max_f,
        )
        return Replay(
            stock,
            source.numbers,
            source.f,
            source.recruits,
            source.index,
            index_deviate=no_fleet,
            mismatch={},
            points={},
            version=source.report.version,
            simplifications=tuple(simplifications),
        )


@functools.lru_cache(maxsize=1)
def _read(path: Path, modified: int) -> Assessment:
    """Kept, because a grid over one report asks for it at every level."""
    return Assessment(Report(path))


@eqx.filter_jit
def _unfished_ssb_per_recruit(schedules: Schedules, f: jax.Array) -> jax.Array:
    first = schedules.in_year(0)
    return first.ssb(per_recruit(first, jnp.zeros_like(f)))


def _index_error(residuals: np.ndarray) -> tuple[float, float, float, float]:
    """Mean catchability, log SD, autocorrelation and the last deviate, from log residuals."""
    if np.isnan(residuals).all():
        return 1.0, 0.0, 0.0, 0.0
    centre, sigma = np.nanmean(residuals), max(np.nanstd(residuals, ddof=1), 1e-9)
    deviates = (residuals - centre) / sigma
    products = deviates[1:] * deviates[:-1]
    rho = np.nanmean(products) if np.isfinite(products).sum() >= LEAST_PAIRS else 0.0
    return np.exp(centre + sigma**2 / 2), sigma, np.clip(rho, 0, 0.95), np.nan_to_num(deviates[-1])
