"""The settings that every importer has, and how an assessment becomes a checked operating model."""

import abc
import dataclasses
import os
from pathlib import Path
from typing import Any, cast

import numpy as np

from estimators.estimator import Estimator
from mse.running.mapping import call_once
from mse.truths.imported import comparison
from mse.truths.imported.assessment import Assessment, Basis, last_year
from mse.truths.imported.indices import fitted_errors, future_gaps
from mse.truths.imported.replay import AssessedStock, Past, Replay, exact
from mse.truths.resolving import Truths, WeightedModel
from operating_models.age_structured.past import recent
from operating_models.age_structured.sampling import SamplingScheme
from operating_models.age_structured.sources import Catchability, Measured, Sources
from operating_models.age_structured.trials import Trials
from operating_models.errors import InputError, require_range
from operating_models.stock import Truth

RECRUITMENT_KEYS = {"steepness": "steepness", "sigma_r": "sigma", "rho_r": "rho"}
ALWAYS_SIMPLIFIED = (
    "Every replicate has the same past: estimates carry no uncertainty",
    "Each index is one value a year; its q and error are refitted",
    "Length data are not simulated, and age samples have the size in om.observe.ages",
)


class Imported(Truths):
    """Operating models from another program's files. Several runs have equal weights."""

    # None is the assessment's value. Another changes the future and the reference points only.
    steepness: float | None = None
    sigma_r: float | None = None
    rho_r: float | None = None
    max_f: float = 3.0
    tolerance: float = 0.1  # a replay whose SSB is further than this from the source's is refused
    # An index's `cv` here is added, in variance, to that of its residuals.
    observe: Sources = Sources(index=Measured())
    trials: Trials = Trials()

    def __check_init__(self) -> None:
        require_range("om.steepness", self.steepness, 0.2, 1, above=True)
        require_range("om.sigma_r", self.sigma_r, 0)
        require_range("om.rho_r", self.rho_r, -1, 1, above=True, below=True)
        require_range("om.max_f", self.max_f, 0, above=True)
        require_range("om.tolerance", self.tolerance, 0, above=True)

    @abc.abstractmethod
    def files(self, data: Any) -> list[Path]:
        """The main file of each run in `data`. `runs.run_files` finds them by name."""

    @abc.abstractmethod
    def read(self, path: Path) -> Assessment:
        """One run, from its main file."""

    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        paths = self.files(data)
        sources = [self.read(path) for path in paths]
        if len(paths) == 1:
            return [WeightedModel(name, 1.0, self.replay(sources[0]))]
        folder = Path(os.fspath(data)).expanduser()
        labels = [path.relative_to(folder).as_posix() for path in paths]
        _require_same_calendar(data, dict(zip(labels, sources, strict=True)))
        return [
            WeightedModel(f"{name}, {label}", 1 / len(paths), self.replay(source))
            for label, source in zip(labels, sources, strict=True)
        ]

    def replay(self, source: Assessment) -> Replay:
        """Run the past once without error, to compare it with the source and to fit the indices."""
        stock = self._as_assessed(source)
        known: tuple[Any, ...] = (
            source.numbers,
            source.f,
            source.recruits,
            source.unfished_numbers,
        )
        past = Past(*known)
        fields, abundance = call_once(exact, stock, past)
        true = Truth(**fields)
        mismatch = comparison.mismatch(source, true)
        if not mismatch["ssb"] <= self.tolerance:
            raise InputError(
                f"The replay of {source.path} misses its SSB by {mismatch['ssb']:.1%} at worst, so "
                "it has a feature that is not imported. Raise om.tolerance to go on all the same. "
                f"{'. '.join([*source.cautions, *source.simplifications])}"
            )

        drift = 1.0 if source.catchability is None else source.catchability
        errors = fitted_errors(source.index, abundance * drift)
        cv = np.sqrt(np.expm1(errors.sigma**2) + self.observe.index.cv**2)
        gap = future_gaps(source.index, source.years, self.observe.index.gap)
        index = dataclasses.replace(self.observe.index, cv=cv, gap=gap)
        sampling = dataclasses.replace(
            stock.sampling,
            q=errors.q,
            sources=dataclasses.replace(self.observe, index=index),
            catchability=Catchability(rho=cast(Any, errors.rho)),
        )
        given = [key for key in RECRUITMENT_KEYS if getattr(self, key) is not None]
        changes: dict[str, Any] = {
            RECRUITMENT_KEYS[key]: float(getattr(self, key)) for key in given
        }
        recruitment = dataclasses.replace(source.recruitment, **changes)
        if recruitment.curve == "ricker" or getattr(recruitment, "form", "flat_top") != "flat_top":
            require_range("om.steepness", recruitment.steepness, 0.2, 1, above=True, below=True)
        simplifications = [*source.simplifications, *ALWAYS_SIMPLIFIED]
        if given:
            simplifications.append(f"The assessment is not refitted for om.{', om.'.join(given)}")

        future = Basis(last_year(source.schedules), np.asarray(stock.recent))
        own = comparison.reference_points(future, recruitment, self.max_f)
        account = comparison.Account(
            source,
            mismatch,
            comparison.compared(source, true, future, self.max_f),
            {name: float(getattr(own, name)) for name in comparison.EQUILIBRIA},
            tuple(simplifications),
        )
        return Replay(
            dataclasses.replace(
                stock, recruitment=recruitment, sampling=sampling, trials=self.trials
            ),
            past,
            source.catch if source.observed_catch is None else source.observed_catch,
            source.index,
            errors.last,
            account,
        )

    def _as_assessed(self, source: Assessment) -> AssessedStock:
        """The source's own stock, with indices that equal abundance."""
        sampling = SamplingScheme(
            source.fleets,
            q=np.ones(len(source.fleets)),
            sources=Sources(index=Measured()),
            r0=source.recruitment.r0,
            first_year=source.years[0],
            first_age=source.first_age,
            stocks=("assessed",),
            follows=source.follows,
        )
        recent_f: Any = recent(cast(Any, source.f)) if source.recent_f is None else source.recent_f
        return AssessedStock(
            source.schedules,
            source.recruitment,
            sampling,
            recent=recent_f,
            history_years=len(source.years),
            f_limit=self.max_f,
        )


def _require_same_calendar(data: Any, sources: dict[str, Assessment]) -> None:
    calendars: dict[str, str] = {}
    for label, source in sources.items():
        calendar = f"{source.years[0]}-{source.years[-1]} in {source.f.shape[1]} season(s)"
        calendars.setdefault(calendar, label)
    if len(calendars) > 1:
        listed = "; ".join(f"{label} has {calendar}" for calendar, label in calendars.items())
        raise InputError(
            f"{data} has runs of different years or seasons, which cannot be pooled: {listed}. "
            "Set data to one of them."
        )
