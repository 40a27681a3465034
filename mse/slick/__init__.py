"""Results as a file for Slick, the R app in which commissions view an MSE."""

from collections.abc import Mapping

from mse.procedures.procedure import Procedure
from mse.result import Result
from mse.running.run import Run
from mse.statistics.settings import Statistics

FILE = "results.slick"


def write_slick(
    result: Result, procedures: Mapping[str, Procedure], settings: Statistics, run: Run
) -> None:
    """Add the file to the run's folder, and to the result's notes what its viewer must know."""
    if run.out is None:
        result.notes.append(f"slick=true wrote no {FILE}, because this run has no `out` folder.")
        return
    from mse.slick.export import slick_file  # its library is slow to import

    content, notes = slick_file(result, procedures, settings)
    if content:
        run.write(FILE, content)
    result.notes += notes
