"""Observations as the tables that would be read back to them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mse.tables.csv_files import write_csv
from mse.tables.layout import layout_of
from operating_models.errors import InputError

if TYPE_CHECKING:
    from operating_models.observations import Observations

Tables = dict[str, pd.DataFrame]


def write(owner: Any, observations: "Observations", folder: Path | str) -> None:
    """Write observations as a folder of CSV files in one estimator's layout."""
    tables = tables_of(owner, observations)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_csv(table, Path(folder) / f"{name}.csv")


def tables_of(owner: Any, observations: "Observations") -> Tables:
    """The input tables of one estimator's layout, for the years in the record."""
    writer = layout_of(owner).write
    if writer is None:
        raise InputError("This estimator's Layout has no `write`, so it cannot write an example.")
    kept = np.array(observations.years)[np.asarray(observations.in_record)]
    return {
        name: table[table["year"].isin(kept)].reset_index(drop=True) if "year" in table else table
        for name, table in writer(observations).items()
    }


def long_table(axes: dict[str, Sequence], **columns: Any) -> pd.DataFrame:
    """A row for each cell of some arrays, which share the labelled axes. None is left out."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    values = {name: np.ravel(array) for name, array in columns.items() if array is not None}
    return pd.DataFrame(values, index).reset_index()


def needed(data: "Observations", name: str) -> np.ndarray:
    """A field that a layout cannot be written without."""
    if getattr(data, name) is None:
        raise InputError(f"These observations have no {name}, which this layout needs.")
    return np.asarray(getattr(data, name))


def fleet_names(data: "Observations") -> list[str]:
    """The fleets' names, or numbers if they have none."""
    count = needed(data, "catch").shape[-1]
    return [fleet.name for fleet in data.fleets] or [f"fleet_{n + 1}" for n in range(count)]
