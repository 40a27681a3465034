"""The report of a simulated example: which files it has, and how to use them."""

import shlex
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports.page import Page, Table

if TYPE_CHECKING:
    from mse.result import Result

ROWS_SHOWN = 6


def page(result: "Result") -> Page:
    """The input tables, each with its first rows."""
    estimator = result.about["estimator"]
    inputs = {f"{name}.csv": result.tables[name] for name in result.about["inputs"]}
    files = pd.DataFrame(
        {"File": name, "Rows": len(table), "Columns": ", ".join(table.columns)}
        for name, table in inputs.items()
    )
    folder = shlex.quote(str(result.folder or "FOLDER"))
    return Page(
        title=f"Example tables for estimator={estimator}",
        finding=[
            "These data are simulated. Put your own in their place, or fit them as they are:",
            f"tuna-mse task=fit estimator={estimator} data={folder}",
        ],
        headline=Table("Files", files),
        sections=[Table(name, table.head(ROWS_SHOWN)) for name, table in inputs.items()],
        notes=["The files named true_ hold the values behind the data. No estimator reads them."],
    )
