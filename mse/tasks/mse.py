"""task=mse: compare management procedures in closed loop."""

from collections.abc import Mapping, Sequence
from typing import Any

from estimators.estimator import Estimator
from mse.loop.comparison import compare
from mse.loop.highest_f import highest_f_table
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs
from mse.result import Result
from mse.running.run import Run
from mse.running.task import task
from mse.slick import write_slick
from mse.statistics.settings import Statistics
from mse.truths.resolving import Truths, WeightedModel, operating_models
from operating_models.errors import InputError, require_range
from operating_models.stock import OperatingModel


@task(replicates=1000, splits=True)
def evaluate(
    om: OperatingModel | Truths,
    procedures: dict[str, Procedure],
    years: int = 30,
    statistics: Statistics = Statistics(),  # noqa: B008
    estimator: Estimator | None = None,
    data: Any = None,
    *,
    om_name: str = "",
    last_tac: float | None = None,
    agreed: dict[int, float] = {},  # noqa: B006
    trajectories: int | None = None,
    slick: bool = False,
    run: Run,
) -> Result:
    """Run each procedure on the same replicates of the operating model, and report on them.

    `estimator` and `data` only condition the operating model, as for `om=fitted`. Each procedure
    names its own estimator. `last_tac` is the TAC in force, and `agreed` those fixed, by year.
    `trajectories` is how many replicates keep their yearly series; by default all do.
    `slick` also writes the results as a file for the R app Slick.
    """
    require_range("trajectories", trajectories, 1)
    fixed = FixedTacs(last_tac, agreed)
    models = models_of(om, estimator, data, om_name, run)
    result = evaluation(models, procedures, years, statistics, fixed, run, trajectories)
    if slick:
        write_slick(result, procedures, statistics, run)
    return result


def evaluation(
    models: Sequence[WeightedModel],
    procedures: Mapping[str, Procedure],
    years: int,
    statistics: Statistics,
    fixed: FixedTacs,
    run: Run,
    trajectories: int | None = None,
) -> Result:
    """The comparison, with the check that fishing can reach the limit."""
    result = compare(models, procedures, years, statistics, run, fixed, trajectories)
    result.tables["highest_f"] = highest_f_table(models, result.summary, statistics, run.seed)
    return result


def models_of(
    om: OperatingModel | Truths, estimator: Estimator | None, data: Any, name: str, run: Run
) -> list[WeightedModel]:
    """The operating models, refusing an estimator or data that they would ignore."""
    if isinstance(om, OperatingModel):
        if "estimator" in run.given:
            raise InputError(
                f"om={name} does not use `estimator`. Each procedure names its own, as in "
                "procedures.delay_difference_ramp.estimator.steepness=0.7. To condition the "
                "operating model on a fit, set om=fitted."
            )
        if data is not None:
            raise InputError(f"om={name} does not use `data`. Set om=fitted, or leave it out.")
    return operating_models(om, estimator, data, name)
