"""task=tune: tune procedures, then score them on replicates that the search never saw."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from estimators.estimator import Estimator
from mse.config.describing import describe
from mse.loop.comparison import cells_in_a_year, checked_calendar, naming
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs
from mse.result import Result
from mse.running.run import Run
from mse.running.task import task
from mse.slick import write_slick
from mse.statistics.settings import Statistics
from mse.tasks.mse import evaluation, models_of
from mse.truths.resolving import Truths
from mse.tuning.sample import TuningSample
from mse.tuning.settings import Goal, Tuning, as_limit
from mse.tuning.tables import frontier_table, tuning_tables
from mse.tuning.tuner import Tuned, free_bounds, stand_in, to_limits, to_target
from operating_models.errors import InputError
from operating_models.stock import OperatingModel

# The search does not follow `replicates`, so that raising it extends a run of the same procedure.
REPLICATES, REPLICATES_WITH_FITS = 4000, 500


@task(replicates=1000, presets={"procedures": ["index_target"]})
def tune(
    om: OperatingModel | Truths,
    procedures: dict[str, Procedure],
    target: dict[str, float] = {},  # noqa: B006
    tuning: Tuning = Tuning(),  # noqa: B008
    years: int = 30,
    statistics: Statistics = Statistics(),  # noqa: B008
    estimator: Estimator | None = None,
    data: Any = None,
    *,
    om_name: str = "",
    last_tac: float | None = None,
    agreed: dict[int, float] = {},  # noqa: B006
    slick: bool = False,
    run: Run,
) -> Result:
    """Tune each procedure to a `target` (by default PGK = 0.6), or under the limits of `tuning`.

    A procedure with nothing to tune, such as `no_catch`, is run beside them as it is.
    """
    goals, fixed = tuning.goals(target), FixedTacs(last_tac, agreed)
    models = models_of(om, estimator, data, om_name, run)
    checked_calendar(models, procedures, years, statistics, fixed)
    search, cells = _Search(goals, tuning), cells_in_a_year(models, procedures)
    for name, procedure in procedures.items():
        count = tuning.replicates or (REPLICATES_WITH_FITS if procedure.fits else REPLICATES)
        sample = TuningSample(models, statistics, years, run.seed, count, fixed, cells)
        with naming(name):
            search.add(name, procedure, sample)
    if not search.tuned:
        raise InputError(
            " ".join(search.notes) + " Name a procedure that can be tuned, such as "
            '"procedures=[index_target]", or relax the limits.'
        )

    result = evaluation(models, search.procedures, years, statistics, fixed, run)
    result.task = "tune"
    result.tables |= tuning_tables(search.tuned, result.summary)
    if search.points:
        result.tables["frontier"] = frontier_table(search.points, result.summary, tuning)
        result.about["frontier"] = [tuning.frontier_of, tuning.maximise]
    result.notes[:0] = search.notes
    for name, found in search.tuned.items():
        run.write(f"tuned/{name}.yaml", _as_yaml(name, found))
    if slick:
        write_slick(result, search.procedures, statistics, run)
    return result


@dataclasses.dataclass
class _Search:
    """What has been tuned so far."""

    goals: list[Goal]
    tuning: Tuning
    procedures: dict[str, Procedure] = dataclasses.field(default_factory=dict)
    tuned: dict[str, Tuned] = dataclasses.field(default_factory=dict)
    points: dict[str, tuple[str, float]] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def add(self, name: str, procedure: Procedure, sample: TuningSample) -> None:
        is_root = [goal.relation for goal in self.goals] == ["="]
        if not free_bounds(procedure, several=not is_root):
            self.procedures[name] = procedure
            self.notes.append(f"{name} has nothing to tune.")
        elif is_root:
            self._keep(f"{name}_tuned", to_target(procedure, self.goals[0], sample))
        else:
            self._optimise(name, procedure, sample)

    def _optimise(self, name: str, procedure: Procedure, sample: TuningSample) -> None:
        smooth, tuning = stand_in(procedure, sample), self.tuning
        if procedure.fits:
            self.notes.append(_calibration_note(name, describe(smooth.estimator)))
        if not tuning.frontier:
            self._keep(f"{name}_tuned", to_limits(procedure, smooth, self.goals, sample, tuning))
        for limit in sorted(set(tuning.frontier)):
            goal = as_limit(tuning.frontier_of, limit)
            try:
                found = to_limits(procedure, smooth, [goal, *self.goals], sample, tuning)
            except InputError as error:
                self.notes.append(f"{name} has no frontier point at {goal}: {error}")
                continue
            # A dot in a procedure's name would break keys such as procedures.NAME.interval.
            point = f"{name}_{goal.statistic}_{limit:g}_tuned".replace(".", "p")
            self.points[point] = name, limit
            self._keep(point, found)

    def _keep(self, name: str, found: Tuned) -> None:
        self.procedures[name], self.tuned[name] = found.procedure, found
        numbers = found.procedure.numbers()
        pinned = [
            parameter
            for parameter, (lower, upper) in found.bounds.items()
            if min(numbers[parameter] - lower, upper - numbers[parameter]) < 1e-3 * (upper - lower)
        ]
        if pinned:
            self.notes.append(
                f"{name} ended on the bounds of {', '.join(pinned)}. Wider bounds may do better."
            )


def _calibration_note(name: str, shortcut: Mapping[str, Any]) -> str:
    values = ", ".join(f"{key} {x:.2f}" for key, x in shortcut.items() if isinstance(x, float))
    return (
        f"{name}: the gradient came from a shortcut with the estimator's measured errors "
        f"({values}). The last steps and every reported statistic refit the real estimator."
    )


def _as_yaml(name: str, found: Tuned) -> str:
    goals = ", ".join(map(str, found.goals))
    return f"# Tuned to {goals}\n" + OmegaConf.to_yaml({name: describe(found.procedure)})
