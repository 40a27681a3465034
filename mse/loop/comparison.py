"""Every procedure on every operating model, summarised."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.estimator import Likelihood
from mse.loop.notes import notes_on
from mse.loop.trial import Labels, Trial, run_trial
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs
from mse.result import Result
from mse.running.kernel import Signature, from_shapes
from mse.running.parts import Parts
from mse.running.progress import progress
from mse.running.run import Run
from mse.running.runner import compile_ahead, run_replicates
from mse.statistics.definitions import headline
from mse.statistics.fans import Fans
from mse.statistics.replicates import Replicates
from mse.statistics.settings import PERIODS, Statistics
from mse.statistics.summary import summary_tables
from mse.statistics.yearly import yearly_tables
from mse.system.compiler import Effort
from mse.system.limits import require_within
from mse.truths.resolving import WeightedModel, shared_assumptions
from operating_models.errors import InputError, require_range
from operating_models.stock import OperatingModel
from operating_models.tracing import traced

# About a second of lightly compiled work, which spares several of compiling.
MOST_LIGHT_CELLS = 6_000_000
# Up to these, moderate compiling costs a run a second or two at most, and spares it more.
MOST_MODERATE_CELLS, MOST_MODERATE_FITS = 150_000_000, 20_000
# With more cells than this in a year, a wide batch leaves the CPU's cache and takes twice as long.
MOST_WIDE_CELLS, NARROW = 6_000, 8


def compare(
    models: Sequence[WeightedModel],
    procedures: Mapping[str, Procedure],
    years: int,
    statistics: Statistics,
    run: Run,
    fixed: FixedTacs = FixedTacs(),  # noqa: B008
    trajectories: int | None = None,
) -> Result:
    """Each procedure is its own compiled program, and all of them meet the same draws."""
    calendar = checked_calendar(models, procedures, years, statistics, fixed)
    trials = {
        (om, name): Trial(model, procedure, statistics, years, fixed)
        for name, procedure in procedures.items()
        for om, _, model in models
    }
    cells = cells_in_a_year(models, procedures)

    def compiling(procedure: Procedure) -> dict[str, Any]:
        effort = _effort(procedure, run.replicates * years * len(models), cells)
        # Light code has no vector instructions, so only a call out of JAX gains by a wide batch.
        is_alone = effort == "light" and not procedure.rule.runs_outside
        return {"cpu_width": 1 if is_alone else cpu_width(procedure, cells), "effort": effort}

    # Fits take longest to compile, so they start first.
    for (_, name), trial in sorted(trials.items(), key=lambda item: not item[1].procedure.fits):
        with naming(name), progress(name, 0, run.replicates, run.progress):
            compile_ahead(run_trial, trial, run, **compiling(trial.procedure))
    parts: dict[tuple[str, str], Parts] = {}
    weights = {om: weight for om, weight, _ in models}
    finished, future = Replicates(parts, weights, list(procedures), calendar), []
    for name, procedure in procedures.items():
        is_first, fans = not parts, Fans(finished, name)
        for om in weights:
            labels = Labels(om, name, calendar.start, is_first, procedure.rule, trajectories)
            parts[om, name] = run_replicates(
                run_trial,
                trials[om, name],
                labels.tabulate,
                run,
                name=name if len(models) == 1 else f"{name} on {om}",
                summarise=functools.partial(fans.add, om),
                **compiling(procedure),
            )
        future.append(fans.table("trajectories", calendar.stop))
        if is_first:
            past = fans.table("histories", calendar.start)
    tables = summary_tables(finished, statistics) | yearly_tables(finished, pd.concat(future), past)
    tables["rules"] = _shapes(procedures)
    tables |= _model_tables(models)
    notes = notes_on(models, procedures, finished, tables, fixed)
    everything = Parts.join(parts.values())
    if trajectories is not None and trajectories < run.span.stop:
        notes.append(
            f"Only the replicates numbered below {trajectories:,} kept their trajectories, so the "
            "fans and the other quantiles by year rest on those. The performance statistics and "
            "the Kobe probabilities rest on all."
        )
    about = {
        "headline": headline(statistics),
        "replicates": everything.replicates,
        "weights": dict(finished.weights),
        "assumptions": shared_assumptions(models),
    }
    return Result("mse", tables, notes, about, parts=everything)


def checked_calendar(
    models: Sequence[WeightedModel],
    procedures: Mapping[str, Procedure],
    years: int,
    statistics: Statistics,
    fixed: FixedTacs = FixedTacs(),  # noqa: B008
) -> range:
    """The managed years, once every procedure is known to suit every model."""
    require_range("years", years, 1)
    require_within("years", years, "years")
    if not procedures:
        raise InputError('procedures is empty. Name some, as in "procedures=[index_target]".')
    for period in PERIODS:
        statistics.period(period, years)

    histories = {years for years, _ in _outlines(models, procedures)}
    if len(histories) > 1:
        raise InputError("The operating models' histories must cover the same years to be pooled.")
    (history,) = histories
    calendar = range(history.stop, history.stop + years)
    if fixed.agreed and min(fixed.agreed) < calendar.start:
        raise InputError(
            f"agreed has {min(fixed.agreed)}, and the first managed year is {calendar.start}: the "
            "operating model already has the catches before it. Give calendar years from then on, "
            "and the TAC in force before them as last_tac."
        )
    return calendar


def cells_in_a_year(models: Sequence[WeightedModel], procedures: Mapping[str, Procedure]) -> int:
    """A measure of one year's work in the largest model: its state, by season and fleet."""
    return max(cells for _, cells in _outlines(models, procedures))


def cpu_width(procedure: Procedure, cells: int) -> int:
    """Replicates to vectorise at once on a CPU."""
    return procedure.cpu_width if cells <= MOST_WIDE_CELLS else min(procedure.cpu_width, NARROW)


def _effort(procedure: Procedure, years: int, cells: int) -> Effort:
    """How hard to compile, given the years of all replicates and models together."""
    if isinstance(procedure.estimator, Likelihood):
        is_brief = (
            procedure.estimator.pads_years and years <= MOST_MODERATE_FITS * procedure.interval
        )
        return "moderate" if is_brief and years * cells <= MOST_MODERATE_CELLS else "full"
    if years * cells <= MOST_LIGHT_CELLS:
        return "light"
    return "moderate" if years * cells <= MOST_MODERATE_CELLS else "full"


def _outlines(
    models: Sequence[WeightedModel], procedures: Mapping[str, Procedure]
) -> list[tuple[range, int]]:
    checked = traced(list(procedures.items()))
    forms = {Signature.of(traced(model)): traced(model) for _, _, model in models}
    return [from_shapes(_checked_outline, model, checked) for model in forms.values()]


def _checked_outline(
    model: OperatingModel, procedures: list[tuple[str, Procedure]]
) -> tuple[range, int]:
    """The history's years, and the cells in one."""
    history = model.history(jax.random.key(0))
    observations = history.observations
    for name, procedure in procedures:
        with naming(name):
            procedure.check(observations)
            procedure.check_reference_period(observations.years)
    state = sum(map(np.size, jax.tree.leaves(history.state)))
    return observations.years, state * history.stock.recent_f.size


@contextlib.contextmanager
def naming(procedure: str) -> Iterator[None]:
    """Say which procedure an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Procedure {procedure}: {error}") from error


def _model_tables(models: Sequence[WeightedModel]) -> dict[str, pd.DataFrame]:
    rows: dict[str, list[dict]] = {}
    for om, _, model in models:
        for name, table in model.tables().items():
            rows.setdefault(name, []).extend({"om": om, **row} for row in table)
    return {name: pd.DataFrame(table) for name, table in rows.items()}


def _shapes(procedures: Mapping[str, Procedure]) -> pd.DataFrame:
    rows = [
        (name, float(x), float(y), curve.x_label, curve.y_label)
        for name, procedure in procedures.items()
        if (curve := procedure.rule.curve()) is not None
        for x, y in zip(np.asarray(curve.x), np.asarray(curve.y), strict=True)
    ]
    return pd.DataFrame(rows, columns=["procedure", "x", "y", "x_label", "y_label"])
