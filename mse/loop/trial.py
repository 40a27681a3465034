"""One procedure on one operating model, as a program for the runner, and its tables."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from estimators.inference import status
from mse.loop.closed_loop import Projection, closed_loop
from mse.loop.trajectory import NEARLY, managed_years, past_years
from mse.procedures.procedure import Procedure
from mse.procedures.rules import Rule
from mse.procedures.timetable import FixedTacs
from mse.statistics import events
from mse.statistics.definitions import NAMES, replicate_values
from mse.statistics.series import INDEX_PREFIX, TRACKED, WARNING_PREFIX, Series
from mse.statistics.settings import Statistics
from operating_models.stock import History, OperatingModel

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

    def tabulate(self, outcome: Outcome, replicates: np.ndarray) -> dict[str, pd.DataFrame]:
        """A chunk's tables: `trajectories`, `performance` and perhaps `histories`."""
        series = {name: np.ravel(values) for name, values in outcome.series.items()}
        n_years = outcome.series["ssb"].shape[1]
        trajectories = {
            **self._keys(replicates, self.first_year + np.arange(n_years)),
            **{name: series[name] for name in TRACKED},
            "status": _categories(series["status"], status.NAMES),
            "kobe": _categories(series["kobe"], events.QUADRANTS),
            **{name: series[name] for name in ("below_limit", "assessed")},
            **{
                name: series[name]
                for name in ("biomass_error", "status_error", "exploitable_error")
            },
            **{name: values for name, values in series.items() if name.startswith(INDEX_PREFIX)},
        }
        performance = {
            **self._keys(replicates),
            **dict(zip(NAMES, outcome.values.T, strict=True)),
            **{WARNING_PREFIX + name: flags for name, flags in outcome.warnings.items()},
        }
        if self.rule is not None and type(self.rule).failure is not Rule.failure:
            performance[RULE_FAILURE] = self.rule.failure() or ""
        tables = {"trajectories": trajectories, "performance": performance}
        if self.with_past:
            keys = self._keys(
                replicates, np.arange(-outcome.past["ssb"].shape[1], 0) + self.first_year
            )
            del keys["procedure"]
            tables["histories"] = keys | {name: np.ravel(x) for name, x in outcome.past.items()}
        return {name: pd.DataFrame(columns, copy=False) for name, columns in tables.items()}

    def _keys(self, replicates: np.ndarray, years: np.ndarray | None = None) -> dict[str, object]:
        rows = replicates if years is None else np.repeat(replicates, len(years))
        codes = np.zeros(len(rows), np.int8)
        keys = {
            "om": _categories(codes, (self.om,)),
            "procedure": _categories(codes, (self.procedure,)),
            "replicate": rows,
        }
        return keys if years is None else keys | {"year": np.tile(years, len(replicates))}


def _categories(codes: np.ndarray, names: tuple[str, ...]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, list(names))
