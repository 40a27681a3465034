"""One procedure on one operating model, as a program for the runner, and its tables."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from estimators.inference import status
from mse.loop.closed_loop import Projection, closed_loop
from mse.loop.trajectory import NEARLY, managed_years, past_years
from mse.procedures.procedure import Procedure
from mse.procedures.rules import Rule
from mse.procedures.timetable import FixedTacs
from mse.running.parts import Rows
from mse.statistics import events
from mse.statistics.definitions import NAMES, replicate_values
from mse.statistics.series import EVENTS, INDEX_PREFIX, TRACKED, WARNING_PREFIX, Series
from mse.statistics.settings import Statistics
from operating_models.stock import History, OperatingModel

CODED = {"status": status.NAMES, "kobe": events.QUADRANTS}
ERRORS = ("biomass_error", "status_error", "exploitable_error")
RULE_FAILURE = "rule_failure"
NO_RECENT_CATCH = "have no recent catch to scale the advice by; raise reference_years"


class Outcome(NamedTuple):
    """All that one replicate leaves."""

    series: Series
    past: Series
    values: Float[Array, " statistic"]
    warnings: dict[str, Bool[Array, ""]]


class Trial(eqx.Module):
    """The inputs of `run_trial`."""

    model: OperatingModel
    procedure: Procedure
    statistics: Statistics = Statistics()
    years: int = 30
    fixed: FixedTacs = FixedTacs()


def run_trial(trial: Trial, key: PRNGKeyArray, replicate: Array | None = None) -> Outcome:
    """Draw a history, manage it, and score the result."""
    model = trial.model if replicate is None else trial.model.for_replicate(replicate)
    history, settings = model.history(key), trial.statistics
    projection = closed_loop(history, trial.procedure, key, trial.years, trial.fixed)
    series = managed_years(history, projection, trial.procedure, settings)
    values = replicate_values(series, settings)
    quadrants = events.quadrants(series)
    series["kobe"] = jnp.argmax(jnp.stack([quadrants[name] for name in events.QUADRANTS]), axis=0)
    series["below_limit"] = events.below_limit(series, settings) > 0
    past = past_years(history, projection.initial_points, settings)
    return Outcome(series, past, values, history.warnings | _warnings(history, projection, series))


def _warnings(history: History, projection: Projection, series: Series) -> dict[str, Array]:
    finite = jnp.isfinite(series["ssb_ssbmsy"] + series["f_fmsy"] + series["catch"])
    unbounded = projection.points.f_msy >= NEARLY * history.stock.max_f
    idle = ~(projection.baseline.fleet_catch.sum() > 0)
    return {
        "have a status or catch that is not finite, which never counts as safe": ~finite.all(),
        "have FMSY at the highest F allowed, as yield is still rising there": unbounded.any(),
        NO_RECENT_CATCH: idle,
    }


class Labels(NamedTuple):
    """What a trial's rows are called."""

    om: str
    procedure: str
    first_year: int  # of management
    with_past: bool  # every procedure has the same history, so only one writes it
    rule: Rule | None = None
    kept: int | None = None  # the replicates numbered below this keep all their series; None is all

    def tabulate(self, outcome: Outcome, replicates: np.ndarray) -> dict[str, Rows]:
        """A chunk's tables: `trajectories`, `performance`, and perhaps `histories` and `events`."""
        series, past = outcome.series, outcome.past
        years = self.first_year + np.arange(series["ssb"].shape[1])
        kept = replicates if self.kept is None else replicates[replicates < self.kept]
        indices = [name for name in series if name.startswith(INDEX_PREFIX)]
        columns = [*TRACKED, *EVENTS, *ERRORS, *indices]
        tables: dict[str, Rows] = {
            "trajectories": self._by_year(kept, years, {name: series[name] for name in columns}),
            "performance": self._performance(outcome, replicates),
        }
        if self.with_past:
            past_years = self.first_year + np.arange(-past["ssb"].shape[1], 0)
            rows = self._by_year(kept, past_years, past)
            tables["histories"] = {name: rows[name] for name in rows if name != "procedure"}
        if self.kept is not None:
            tables["events"] = self._by_year(replicates, years, {x: series[x] for x in EVENTS})
        return tables

    def _performance(self, outcome: Outcome, replicates: np.ndarray) -> Rows:
        columns = {
            **self._keys(replicates),
            **dict(zip(NAMES, outcome.values.T, strict=True)),
            **{WARNING_PREFIX + name: flags for name, flags in outcome.warnings.items()},
        }
        if self.rule is not None and self.rule.runs_outside:
            columns[RULE_FAILURE] = [self.rule.failure() or ""] * len(replicates)
        return columns

    def _by_year(self, replicates: np.ndarray, years: np.ndarray, series: Series) -> dict[str, Any]:
        """The rows of `replicates`, which are the first in the chunk."""
        columns = self._keys(np.repeat(replicates, len(years)))
        columns["year"] = np.tile(years, len(replicates))
        for name, values in series.items():
            flat = np.ravel(values[: len(replicates)])
            columns[name] = _categories(flat, CODED[name]) if name in CODED else flat
        return columns

    def _keys(self, replicates: np.ndarray) -> dict[str, Any]:
        codes = np.zeros(len(replicates), np.int32)
        return {
            "om": _categories(codes, (self.om,)),
            "procedure": _categories(codes, (self.procedure,)),
            "replicate": replicates,
        }


def _categories(codes: np.ndarray, names: tuple[str, ...]) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(codes, pa.array(names))
