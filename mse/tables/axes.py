"""Laying rows out along the axes of years, seasons and names."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mse.system.limits import require_within
from mse.tables.cells import natural_order
from mse.tables.table import Table
from operating_models.errors import InputError

Fields = dict[str, Any]  # those of `Observations`, with each fleet as a dict

FEWEST_YEARS = 5
HIGHEST_CV = 5.0  # above it, a column holds percentages or standard errors
LONGEST_GAP = 50  # years; anything longer is a mistyped year


def calendar(table: Table, years: np.ndarray, *, gaps: bool = False) -> range:
    """The years from a table's first to its last."""
    present = np.unique(years)
    steps = np.diff(present)
    if steps.size and steps.max() > (LONGEST_GAP if gaps else 1):
        before, after = present[steps.argmax()], present[steps.argmax() + 1]
        stray = before if np.sum(years <= before) < np.sum(years >= after) else after
        remedy = "Correct the year." if gaps else "Give every year its rows, or correct the year."
        problem = f"the years jump from {before} to {after}. {remedy}"
        table.fail(int(np.argmax(years == stray)), "year", problem)
    require_years(table, present.size, "data")
    require_within("years", int(present[-1] - present[0]) + 1, table.name)
    return range(present[0], present[-1] + 1)


def require_years(table: Table, count: int, of: str) -> None:
    """Refuse a record too short to fit."""
    if count < FEWEST_YEARS:
        raise InputError(
            f"{table.name} has too few years of {of}: {count}, where a fit needs at least "
            f"{FEWEST_YEARS}."
        )


def spread(
    values: np.ndarray,
    shape: tuple[int, ...],
    *positions: np.ndarray,
    fill: float = np.nan,
) -> np.ndarray:
    """An array with each row's value at its position. Rows off the first axis are left out."""
    inside = (positions[0] >= 0) & (positions[0] < shape[0])
    result = np.full(shape, fill)
    result[tuple(position[inside] for position in positions)] = values[inside]
    return result


def offsets(table: Table, years: np.ndarray, axis: range) -> np.ndarray:
    """Years as positions on the catch's calendar, with a note of those that fall outside it."""
    outside = (years < axis.start) | (years >= axis.stop)
    period = f"the years of the catch, {axis.start} to {axis[-1]}"
    if outside.all():
        table.fail(0, "year", f"no row lies in {period}. Use one calendar in all tables.")
    if outside.any():
        table.note(f"{spans(years[outside])} lie(s) outside {period}; those rows were not used.")
    return years - axis.start


def named_axis(table: Table, column: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The names in a column, sorted so that row order does not matter, and each row's place."""
    names = tuple(sorted(set(table.names(column)), key=natural_order))
    if column == "fleet":
        require_within("fleets", len(names), table.name)
    return names, table.positions(column, names, table.name)


def spans(numbers: Iterable[int]) -> str:
    """Whole numbers in short: `1950-1953, 1960`."""
    values = np.unique(list(numbers))
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)


def record(axis: range, **fields: Any) -> Fields:
    """The fields of a record that covers a calendar."""
    return {"in_record": np.ones(len(axis), bool), "first_year": int(axis.start), **fields}
