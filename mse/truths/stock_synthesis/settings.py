"""`om=stock_synthesis`."""

import functools
import re
from pathlib import Path
from typing import Any

from mse.truths.imported.assessment import Assessment
from mse.truths.imported.runs import run_files
from mse.truths.imported.settings import Imported
from mse.truths.stock_synthesis.reading import assessment
from mse.truths.stock_synthesis.report import Report
from mse.truths.stock_synthesis.run import Run
from mse.truths.stock_synthesis.schedules import FutureBiology
from mse.truths.stock_synthesis.timeline import timeline
from operating_models.errors import require_range

# Leaves out CompReport.sso, CumReport.sso and Forecast-report.sso, which a run also writes.
REPORT_NAME = re.compile(
    r"(?<![a-z])(?<!forecast-)report[^/]*\.sso(\.(gz|bz2|xz))?$", re.IGNORECASE
)


class StockSynthesis(Imported):
    """An operating model from a Report.sso. Several runs of one assessment have equal weights."""

    biology: FutureBiology = "benchmark"  # whose M, weight, fecundity and settlement the future has
    steps_per_year: int | None = None  # 4 where quarters were run as years; None is as it seems
    first_year: float | None = None  # the calendar's, at the model's start: 1952.25 is April
    ended_indices: bool = False  # whether procedures also see indices that have stopped

    def __check_init__(self) -> None:
        require_range("om.steps_per_year", self.steps_per_year, 1, 12)
        require_range("om.first_year", self.first_year, 0)

    def files(self, data: Any) -> list[Path]:
        return run_files(data, REPORT_NAME, "stock_synthesis", "Report.sso")

    def read(self, path: Path) -> Assessment:
        keys = (self.biology, self.steps_per_year, self.first_year, self.ended_indices)
        return _read(path.resolve(), path.stat().st_mtime_ns, *keys)


@functools.lru_cache(maxsize=1)
def _read(
    path: Path,
    modified: int,
    biology: FutureBiology,
    steps_per_year: int | None,
    first_year: float | None,
    ended_indices: bool,
) -> Assessment:
    """Kept, because a grid over one report asks for it at every level."""
    report = Report(path)
    calendar = timeline(report, steps_per_year, first_year)
    return assessment(Run(report, calendar, ended_indices), biology)
