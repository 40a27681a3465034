"""Catches and indices for a rule with no estimator.

Unlike a fit, such a rule may need only one of the two, for a few years, and they may end apart.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mse.system.limits import require_within
from mse.tables import cells
from mse.tables.axes import LONGEST_GAP, Fields, record, spans
from mse.tables.catch_and_cpue import ALL_TABLES, catch_rate, open_tables
from mse.tables.headers import Columns
from mse.tables.layout import Layout
from mse.tables.several_indices import IN_NUMBERS, catch_columns, errors_beside, total_among
from mse.tables.sources import WORKBOOK_ENDINGS, Source
from mse.tables.yearly_series import Series, is_long, long_series, wide_series
from operating_models.errors import InputError

ByYear = dict[int, float]  # NaN is a row with an empty cell


def open_inputs(data: Any, notes: list[str], options: Mapping[str, Any]) -> Source:
    """As for a fit, but one table of indices is enough."""
    if hasattr(data, "columns"):
        headings = {cells.key(str(heading)) for heading in data.columns}
        data = {"catch_effort" if "catch" in headings else "index": data}
    elif isinstance(data, str | os.PathLike) and Path(data).is_file():
        name = Path(data).name.lower()
        if name.endswith(WORKBOOK_ENDINGS) and (sheets := _named_sheets(data, notes)):
            return sheets
        if re.search("ind(ex|ices)|cpue", name) and "catch" not in name:
            data = {"index": data}
    return open_tables(data, notes, options)


def _named_sheets(workbook: Any, notes: list[str]) -> Source | None:
    try:
        return Source(workbook, ALL_TABLES, notes)
    except InputError:  # it is one table, on a sheet of any name
        return None


def needs_ages(data: Any) -> bool:
    """Whether only the catch-at-age reader can make tonnes of these tables."""
    source = open_inputs(data, [], {})
    fleets = source.optional("fleets", Columns(("fleet",), ("catch_unit",)))
    units = [] if fleets is None else fleets.texts("catch_unit")
    return not source.found or any(unit.casefold() in IN_NUMBERS for unit in units)


def read_inputs(source: Source) -> Fields:
    """One calendar that covers both. A catch that is not given for a year is unknown."""
    if "catch_effort" in source.found:
        catches, indices = _one_table(source)
    else:
        catches, indices = _catches(source), _indices(source)
    known = [series.items() for series in (*catches.values(), *indices.values())]
    years = sorted({year for items in known for year, value in items if np.isfinite(value)})
    if not years:
        raise InputError("The data have no catch and no index. Add index.csv or catch.csv.")
    if (gaps := np.diff(years)).max(initial=0) > LONGEST_GAP:
        before, after = years[gaps.argmax()], years[gaps.argmax() + 1]
        raise InputError(f"The years jump from {before} to {after}. Use one calendar throughout.")
    axis = range(years[0], years[-1] + 1)
    spelling = {cells.key(name): name for name in indices}
    if len({cells.key(name) for name in catches}) == len(catches):
        catches = {spelling.get(cells.key(name), name): row for name, row in catches.items()}
    catches = catches or {next(iter(indices)): {}}
    names = list(indices | catches)
    require_within("fleets", len(names), "The data")

    def by_fleet(series: Mapping[str, ByYear], absent: float) -> np.ndarray:
        columns = [
            [series[name].get(year, np.nan) if name in series else absent for year in axis]
            for name in names
        ]
        return np.transpose(columns)

    fleets = tuple(
        {
            "name": name,
            "catch_unit": "tonnes" if name in catches else None,
            "index_unit": "tonnes" if name in indices else None,
        }
        for name in names
    )
    index = by_fleet(indices, np.nan) if indices else None
    return record(axis, catch=by_fleet(catches, 0.0)[:, None], index=index, fleets=fleets)


def _one_table(source: Source) -> tuple[dict[str, ByYear], dict[str, ByYear]]:
    if others := [name for name in source.found if name != "catch_effort"]:
        source.notes.append(f"catch_effort was read, and not: {', '.join(others)}.")
    table = source.table("catch_effort", Columns(("year",), ("catch", "cpue", "effort")))
    years, catch = table.years().tolist(), table.amounts("catch")
    table.require_unique(year=years)
    catches = {"all": dict(zip(years, catch, strict=True))}
    if "cpue" not in table and "effort" not in table:
        return catches, {}
    return catches, {"all": dict(zip(years, catch_rate(table, catch), strict=True))}


def _catches(source: Source) -> dict[str, ByYear]:
    if "catch" not in source.found:
        return {}
    long = is_long(source, "catch")
    if long:
        series = long_series(source.table("catch", Columns(("year", "fleet", "catch"))), "catch")
    else:
        series = catch_columns(wide_series(source, "catch"))
    table = next(iter(series.values())).table
    catches = {name: _by_year(one) for name, one in series.items()}
    if not long:
        catches = {
            name: {year: value for year, value in row.items() if np.isfinite(value)}
            for name, row in catches.items()
        }
    years = sorted({year for row in catches.values() for year in row})
    if not long and (gaps := [name for name, row in catches.items() if len(row) < len(years)]):
        table.note(f"empty cells were taken as no catch, in: {', '.join(gaps)}.")
    if len(years) > 1:
        silent = [n for n, row in catches.items() if row.get(years[-2]) and years[-1] not in row]
        if silent:
            table.note(
                f"{', '.join(silent)} fished in {years[-2]} and gave no catch for {years[-1]}, "
                "which was taken as 0. If that year is not fully reported, leave it out."
            )
    catches = {name: dict.fromkeys(years, 0.0) | row for name, row in catches.items()}
    arrays = {name: np.nan_to_num(list(row.values())) for name, row in catches.items()}
    if years and (total := total_among(arrays)):
        table.note(f"{total} is the sum of the other series, and was not added to them.")
        del catches[total]
    if not long and len(catches) > 1:
        table.note(f"its columns are added as fleets: {', '.join(catches)}.")
    return catches


def _indices(source: Source) -> dict[str, ByYear]:
    present = [name for name in ("index", "cpue") if name in source.found]
    if len(present) > 1:
        first, second = (source.found[name][0].name for name in present)
        raise InputError(f"{first} and {second} both hold the indices. Keep one.")
    if not present:
        return {}
    if is_long(source, present[0]):
        table = source.table(present[0], Columns(("year", "fleet", "value"), ("cv", "se")))
        series = long_series(table, "value")
    else:
        series, _ = errors_beside(wide_series(source, present[0]))
    indices = {}
    for name, one in series.items():
        values = _by_year(one)
        if zeros := [year for year, value in values.items() if value == 0]:
            one.table.note(f"{name} is 0 in {spans(zeros)}, which counts as missing.")
        indices[name] = {year: value for year, value in values.items() if value > 0}
    return indices


def _by_year(series: Series) -> ByYear:
    return dict(zip(series.years.tolist(), series.values().tolist(), strict=True))


LAYOUT = Layout(("index", "catch"), read_inputs, open=open_inputs)
