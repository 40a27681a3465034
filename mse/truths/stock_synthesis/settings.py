"""`om=stock_synthesis`."""

import functools
import re
from pathlib import Path
from typing import Any

from mse.truths.imported.assessment import Assessment
from mse.truths.imported.runs import run_files
from mse.truths.imported.settings import Imported
from mse.truths.stock_synthesis.reading import Reading
from mse.truths.stock_synthesis.report import Report

# Leaves out CompReport.sso, CumReport.sso and Forecast-report.sso, which a run also writes.
REPORT_NAME = re.compile(r"(?<![a-z])(?<!forecast-)report[^/]*\.sso(\.gz)?$", re.IGNORECASE)


class StockSynthesis(Imported):
    """An operating model from a Report.sso. Several runs of one assessment have equal weights."""

    def files(self, data: Any) -> list[Path]:
        return run_files(data, REPORT_NAME, "stock_synthesis", "Report.sso")

    def read(self, path: Path) -> Assessment:
        return _read(path.resolve(), path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=1)
def _read(path: Path, modified: int) -> Assessment:
    """Kept, because a grid over one report asks for it at every level."""
    return Reading(Report(path)).assessment()
