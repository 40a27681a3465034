"""Named yearly series, from a long table or from a wide one with a column for each."""

import dataclasses
import re
from typing import Any

import numpy as np

from mse.tables import cells
from mse.tables.axes import named_axis
from mse.tables.headers import NAME_COLUMNS, Columns, locate
from mse.tables.sources import Source
from mse.tables.table import Table

YEAR_HEADINGS = ("year", "years", "yr", "yrs", "yy", "yyyy", "time", "ano", "año", "année", "annee")
# As R, readr and pandas name a column that had no heading.
_NO_HEADING = re.compile(r"|x|x\.\d+|\.\.\.\d+|unnamed: ?\d+", re.I)


@dataclasses.dataclass(frozen=True)
class WideColumns(Columns):
    """A year, and then series under their own headings, letter case and all."""

    required: tuple[str, ...] = ("year",)

    def name_of(self, heading: Any) -> str | None:
        text = cells.unguarded(cells.text(heading))
        if cells.key(text) in YEAR_HEADINGS or Columns(("year",)).name_of(heading):
            return "year"
        if _NO_HEADING.fullmatch(text):
            return None
        return text.upper() if text in NAME_COLUMNS else text


@dataclasses.dataclass(frozen=True)
class Series:
    """Some rows of one column of a table."""

    table: Table
    column: str
    rows: np.ndarray  # a mask

    @property
    def years(self) -> np.ndarray:
        """The year of each value."""
        return self.table.years()[self.rows]

    def values(self) -> np.ndarray:
        """NaN where a cell is empty."""
        return self.table.amounts(self.column)[self.rows]

    def on(self, axis: range) -> np.ndarray:
        """The values in each year of a calendar; NaN where there is none."""
        by_year = dict(zip(self.years.tolist(), self.values(), strict=True))
        return np.array([by_year.get(year, np.nan) for year in axis])

    def refuse(self, years: np.ndarray, problem: str) -> None:
        """Refuse the first of the series' cells in these years, if there is any."""
        self.table.refuse(self.rows & np.isin(self.table.years(), years), self.column, problem)


def is_long(source: Source, name: str) -> bool:
    """Whether a table has a row for each year and fleet."""
    headings = locate(source.found[name], WideColumns(), []).headings.values()
    return any(cells.key(heading) == "fleet" for heading in headings)


def long_series(table: Table, column: str) -> dict[str, Series]:
    """One column, by fleet."""
    names, fleet = named_axis(table, "fleet")
    table.require_unique(year=table.years(), fleet=fleet)
    return {name: Series(table, column, fleet == place) for place, name in enumerate(names)}


def wide_series(source: Source, name: str) -> dict[str, Series]:
    """Every column but the year and any of words, in the table's order."""
    table = source.table(name, WideColumns())
    headings = [heading for heading in table.columns if heading != "year"]
    words = [
        heading
        for heading in headings
        if not table.has_numbers(heading) and any(map(_is_word, table.texts(heading)))
    ]
    if words and len(set(table.years())) < len(table):
        table.fail(0, words[0], "if this column names the series, give it the heading 'fleet'.")
    if words:
        table.note(f"columns not used, since they hold no numbers: {', '.join(words)}.")
    table.require_unique(year=table.years())
    every_row = np.ones(len(table), bool)
    found = {head: Series(table, head, every_row) for head in headings if head not in words}
    if not found:
        table.fail(0, "year", f"there is no other column. Add one for each {name} series.")
    return found


def _is_word(text: str) -> bool:
    return text[:1].isalpha() and not cells.is_missing(text)
