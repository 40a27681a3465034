"""`data` as an estimator's observations: a user's tables, or an assessment's own data."""

import os
import re
from pathlib import Path
from typing import Any

from estimators.integrated import Integrated
from mse.importers.runs import run_files
from mse.tables import read
from operating_models.dynamics.specification import HeldSpecification
from operating_models.errors import InputError
from operating_models.observations import Observations

OF_TABLES, OF_ASSESSMENTS = ("life_history", "catch"), ("indices", "steps_per_year", "first_year")


def read_record(estimator: Any, data: Any, notes: list[str]) -> Observations:
    """The integrated estimator also reads a Stock Synthesis run, whose biology comes with it."""
    if not isinstance(estimator, Integrated):
        return read(estimator, data, notes)
    from mse.importers.stock_synthesis.settings import REPORT_NAME, StockSynthesis  # slow to import

    reports = _reports(data, REPORT_NAME)
    for key in OF_TABLES if reports else OF_ASSESSMENTS:
        if getattr(estimator, key) is not None:
            has = "is an assessment, which has its own" if reports else "is not an assessment"
            raise InputError(f"estimator.{key} has no effect, as data {has}. Leave it out.")
    if not reports:
        return read(estimator, data, notes)
    if len(reports) > 1:
        raise InputError(f"{data} has {len(reports)} runs. Set data to one, such as {reports[0]}.")
    try:
        importer = StockSynthesis(**{key: getattr(estimator, key) for key in OF_ASSESSMENTS})
        source, specification = importer.record(reports[0])
    except InputError as error:
        message = str(error)
        for key in OF_ASSESSMENTS:
            message = message.replace(f"om.{key}", f"estimator.{key}")
        raise InputError(message) from error
    if estimator.compositions is None and not specification.sampled:
        notes.append(
            "The run has no fitted size samples in a CompReport.sso beside its report, so every "
            "fleet keeps the assessment's selectivity, and the fit is to the indices alone."
        )
    return source.observations().replace(specification=HeldSpecification(specification))


def _reports(data: Any, name: re.Pattern[str]) -> list[Path]:
    """Those in a folder that has no catch table of its own."""
    if not isinstance(data, str | os.PathLike) or not (path := Path(data).expanduser()).exists():
        return []
    if path.is_file():
        return [path] * (".sso" in path.name.lower())
    if any(file.name.lower().startswith("catch") for file in path.iterdir()):
        return []
    try:
        return run_files(path, name, "stock_synthesis", "Report.sso")
    except InputError:
        return []
