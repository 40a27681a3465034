"""Yearly catch and CPUE, as biomass-dynamic models read them."""

from typing import TYPE_CHECKING

import numpy as np

from mse.tables.axes import (
    Fields,
    calendar,
    record,
    require_years,
    spans,
)
from mse.tables.headers import Columns
from mse.tables.layout import Layout
from mse.tables.sources import Source
from mse.tables.table import Table
from mse.tables.writing import Tables, long_table, needed
from operating_models.errors import InputError

if TYPE_CHECKING:
    from operating_models.observations import Observations


def read_tables(source: Source) -> Fields:
    """One fleet's yearly catch and catch rate."""
    columns = Columns(("year", "catch"), ("cpue", "effort", "recruit_index"))
    table = source.table("catch_effort", columns)
    years = table.years()
    table.require_unique(year=years)
    catch = table.amounts("catch", required=True)
    index = _catch_rate(table, catch)
    axis = calendar(table, years)
    require_years(table, np.isfinite(index).sum(), "cpue or effort")
    order = np.argsort(years)
    recruit_index = table.amounts("recruit_index", zero=False)[order]
    return record(
        axis,
        catch=catch[order, None, None],
        index=index[order, None],
        recruit_index=recruit_index if np.isfinite(recruit_index).any() else None,
        fleets=({"name": "all", "index_unit": "tonnes"},),
    )


def _catch_rate(table: Table, catch: np.ndarray) -> np.ndarray:
    if "cpue" not in table and "effort" not in table:
        raise InputError(f"{table.name} needs a column 'cpue' or 'effort' beside year and catch.")
    cpue = table.amounts("cpue", zero=False)
    if np.isfinite(cpue).any():
        if "effort" in table:
            table.note("it has both cpue and effort. Only cpue was used.")
        return cpue
    effort = checked_effort(table, catch)
    if (blank := (catch == 0) & (effort > 0)).any():
        table.note(f"effort with no catch gives no catch rate in {spans(table.years()[blank])}.")
    return np.divide(catch, effort, out=np.full_like(catch, np.nan), where=catch > 0)


def checked_effort(table: Table, catch: np.ndarray) -> np.ndarray:
    """The effort column, which cannot be 0 beside a catch."""
    effort = table.amounts("effort")
    problem = "there is catch but the effort is 0. If it is unknown, leave the cell empty."
    table.refuse((effort == 0) & (catch > 0), "effort", problem)
    return effort


def write_tables(data: "Observations") -> Tables:
    table = long_table(
        {"year": data.years},
        catch=needed(data, "catch").sum(axis=(1, 2)),
        cpue=needed(data, "index")[:, 0],
        recruit_index=data.recruit_index,
    )
    return {"catch_effort": table.dropna(axis="columns", how="all")}


LAYOUT = Layout(("catch_effort",), read_tables, write_tables)
