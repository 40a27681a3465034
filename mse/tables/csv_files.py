"""CSV files that open safely in a spreadsheet and read back as they were."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from mse.tables.cells import guarded, unguarded

# Columns of names stay text even where every name looks like a number.
NAME_COLUMNS = ("group", "fleet", "stock", "om", "procedure")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8, marked where Excel would garble accents, with no text that runs as a formula."""
    text = _map_text(table, guarded).to_csv(index=False, lineterminator="\n")
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def read_csv(path: Path) -> pd.DataFrame:
    """The table that `write_csv` wrote. Only an empty cell is missing: `NA` may be a name."""
    try:
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys(NAME_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
        )
    except pd.errors.EmptyDataError:
        return pd.DataFrame()
    return _map_text(table, unguarded)


def _map_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    table = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(changed)
    return table.rename(columns=changed)
