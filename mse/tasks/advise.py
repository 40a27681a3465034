"""task=advise: run management procedures on real tables, and set the TAC."""

from pathlib import Path
from typing import Any

from mse.advice.advising import Adviser
from mse.advice.circumstances import tested_run
from mse.advice.worksheet import STATUS_LABELS
from mse.loop.comparison import naming
from mse.procedures.naming import require_known
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs
from mse.result import Result
from mse.running.task import task
from operating_models.errors import InputError, require_range


@task(replicates=None, presets={"procedures": None})
def advise(
    procedures: dict[str, Procedure],
    data: Any,
    last_tac: float | None = None,
    advice_year: int | None = None,
    tested: Path | None = None,
    *,
    agreed: dict[int, float] = {},  # noqa: B006
    managed_from: int | None = None,
    last_effort: float | None = None,
    assessment: dict[str, float] = {},  # noqa: B006
) -> Result:
    """Each procedure's advice from `advice_year` on, with every step from the data to the TAC.

    `last_tac` is the TAC in force. `tested` is the folder of the run that tested the procedure:
    new index values are set against the intervals that it projected, and its first managed year
    is the default of `managed_from`. `assessment` gives the stock status to a procedure whose
    own is simulated.
    """
    if not procedures:
        raise InputError('procedures is empty. Name one, as in "procedures=[index_target]".')
    require_known("assessment", assessment, list(STATUS_LABELS), "a measure of stock status")
    for name, value in assessment.items():
        require_range(f"assessment.{name}", value, 0)
    require_range("last_effort", last_effort, 0)
    require_range("advice_year", advice_year, 0, 2999)
    require_range("managed_from", managed_from, 0, 2999)
    adviser = Adviser(
        data,
        FixedTacs(last_tac, agreed),
        advice_year,
        managed_from,
        last_effort,
        assessment,
        None if tested is None else tested_run(tested),
    )
    for name, procedure in procedures.items():
        with naming(name):
            if procedure.biology_from_om:
                keys = ", ".join(f"estimator.{key}" for key in procedure.biology_from_om)
                raise InputError(
                    "It takes its biology from an operating model, and real data have none. Set "
                    f"biology_from_om=[] and give this stock's {keys}."
                )
            adviser.add(name, procedure)
    return adviser.result()
