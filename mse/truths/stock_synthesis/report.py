"""The text of a Report.sso: finding it, decoding it, and cutting its sections into tables."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mse.truths.imported.runs import text_of
from operating_models.errors import InputError

RERUN = "Use the whole file of a finished run, with full detail set in starter.ss."


class Table:
    """The rows under one header, as text until a column is asked for."""

    def __init__(self, place: str, header: list[str], rows: list[tuple[int, list[str]]]) -> None:
        self.place, self.header, self.rows = place, header, rows

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, column: str, *values: Any) -> "Table":
        """The rows with one of some values in a column."""
        wanted = set(map(str, values))
        kept = zip(self.rows, self.text(column), strict=True)
        return Table(self.place, self.header, [row for row, cell in kept if cell in wanted])

    def text(self, column: str) -> list[str]:
        """One column."""
        return [cells[0] for cells in self._cells([column])]

    def numbers(self, column: str) -> np.ndarray:
        """One column of finite numbers."""
        return self.block([column])[:, 0]

    def integers(self, column: str) -> np.ndarray:
        """One column of whole numbers."""
        return self.numbers(column).astype(int)

    def block(self, columns: Sequence[str]) -> np.ndarray:
        """Several columns of finite numbers."""
        cells = self._cells(columns)
        values = np.array([[_number(cell) for cell in row] for row in cells])
        values = values.reshape(len(cells), len(columns))
        for row, column in np.argwhere(~np.isfinite(values)):
            raise InputError(
                f"{self.place}, line {self.rows[row][0]}, column {columns[column]}: "
                f"{cells[row][column]!r} is not a number. {RERUN}"
            )
        return values

    def _cells(self, columns: Sequence[str]) -> list[list[str]]:
        for column in columns:
            if column not in self.header:
                raise InputError(f"{self.place} has no column {column}. {RERUN}")
        positions = [self.header.index(column) for column in columns]
        last = max(positions, default=0)
        for line, cells in self.rows:
            if len(cells) <= last:
                raise InputError(
                    f"{self.place}, line {line}: the row ends before column "
                    f"{self.header[last]}. {RERUN}"
                )
        return [[cells[position] for position in positions] for _, cells in self.rows]


class Report:
    """One file. A section is found by the first word of its first line."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = text_of(path).splitlines()
        first = next((line.strip() for line in self.lines if line.strip()), "")
        version = re.match(r"#V(\d\.\d+)[\w.]*", first)
        if not version:
            raise InputError(
                f"{path} is not a Stock Synthesis report: it does not begin with a version, such "
                "as #V3.30. Set data to the run's Report.sso."
            )
        if version[1] != "3.30":
            raise InputError(f"{path} is from version {version[1]}. Run it again in version 3.30.")
        self.version = version[0][2:]
        self._starts: dict[str, int] = {}
        for number, line in enumerate(self.lines):
            if words := line.split(None, 1):
                self._starts.setdefault(words[0], number)
        if "DEFINITIONS" not in self._starts:
            raise InputError(
                f"{path} has no DEFINITIONS section: it is another of Stock Synthesis's files, or "
                "is cut short. Set data to the run's Report.sso."
            )

    def setting(self, name: str) -> list[float]:
        """The numbers on the line of DEFINITIONS that begins with a name."""
        words = self.lines[self._start(f"{name}:")].partition("#")[0].split()[1:]
        values = [_number(word) for word in words]
        if not values or not np.isfinite(values).all():
            raise InputError(f"{self.path}, line {self._start(f'{name}:') + 1}: no value. {RERUN}")
        return values

    def table(self, section: str, *columns: str) -> Table:
        """The section's first table whose header has these columns."""
        start = self._start(section)
        for top in range(start + 1, min(start + 200, len(self.lines))):
            if set(columns) <= set(header := self.lines[top].split()):
                break
        else:
            raise InputError(f"{self.path}: {section} has no table of {columns[0]}. {RERUN}")
        rows: list[tuple[int, list[str]]] = []
        for number in range(top + 1, len(self.lines)):
            cells = self.lines[number].split()
            if not cells or cells[0].startswith("#"):
                return Table(f"{self.path}, {section}", header, rows)
            rows.append((number + 1, cells))
        raise InputError(f"{self.path} is cut short, in {section}. {RERUN}")

    def has(self, section: str) -> bool:
        """Whether a section is there."""
        return section in self._starts

    def _start(self, word: str) -> int:
        if word not in self._starts:
            raise InputError(f"{self.path} has no {word.rstrip(':')}; is it cut short? {RERUN}")
        return self._starts[word]


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
