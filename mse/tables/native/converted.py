"""Our five tables, filled row by row from another program's files."""

from pathlib import Path
from typing import Any

import numpy as np

from mse.tables.grids import Grid

# These programs take the catch at age as exact, so their files have no sample sizes.
SAMPLE_SIZE = 200
HEADERS = {
    "catch": ["year", "fleet", "catch"],
    "ages": ["year", "fleet", "age", "count", "sample_size"],
    "index": ["year", "fleet", "value", "cv"],
    "biology": ["year", "age", "weight_kg", "maturity", "m"],
    "fleets": ["fleet", "catch_unit", "index_unit", "timing", "min_age", "max_age", "flat_from"],
}


class Converted:
    """Tables whose rows keep the numbers of the lines that they came from."""

    def __init__(self, ages: range) -> None:
        self.ages = ages
        self.grids: dict[str, Grid] = {}

    def add(self, table: str, path: Path, line: int, *cells: Any) -> None:
        """One row. Columns that its table's first row does not reach are absent."""
        header = HEADERS[table][: len(cells)]
        grid = self.grids.setdefault(table, Grid(f"{path} ({table})", [(-1, header)]))
        grid.rows.append((line, list(cells)))

    def add_sample(
        self,
        path: Path,
        line: int,
        year: int,
        fleet: str,
        ages: range,
        fish: np.ndarray,
        size: float,
    ) -> None:
        """One year's numbers at age."""
        if fish.any():
            for age, count in zip(ages, fish, strict=True):
                self.add("ages", path, line, year, fleet, age, count, size)

    def add_catch(self, path: Path, line: int, year: int, fleet: str, fish: np.ndarray) -> None:
        """One year's catch at age, in fish."""
        self.add("catch", path, line, year, fleet, fish.sum())
        self.add_sample(path, line, year, fleet, self.ages, fish, min(SAMPLE_SIZE, fish.sum()))

    def selection(self, ages: range, fish: np.ndarray) -> tuple[int, int, int | None]:
        """The youngest and oldest age that a fleet has caught, and its `flat_from`."""
        caught = np.minimum(np.array(ages)[fish.any(axis=0)], self.ages[-1])
        youngest, oldest = int(caught[0]), int(caught[-1])
        # A free selectivity for the plus group would let the fit invent old fish.
        return youngest, oldest, oldest - 1 if youngest < oldest == self.ages[-1] else None
