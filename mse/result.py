"""What every task returns."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd


@dataclasses.dataclass
class Result:
    """A task's tables, each also an attribute: `result.summary`.

    The printed table and the report are drawn from these alone, so they cannot disagree.
    """

    task: str
    tables: dict[str, pd.DataFrame]
    # Things that the reader must not miss: failed fits, simplifications, definitions.
    notes: list[str] = dataclasses.field(default_factory=list)
    # Plain values that describe the run, such as the estimator's name and assumed values.
    about: dict[str, Any] = dataclasses.field(default_factory=dict)
    folder: Path | None = None

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"No table {name!r}. This result has: {', '.join(tables)}.")
        return tables[name]
