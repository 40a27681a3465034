"""Our five tables, filled row by row from another program's files."""

from pathlib import Path
from typing import Any

import numpy as np

from mse.tables.grids import Grid

# These programs take the catch at age as exact, so their files have no sample sizes.
SAMPLE_SIZE = 200
# Free selectivity on old fish lets a fit put any number of them out of reach. So the oldest ages
# share one selectivity, from far enough down that they hold this much of the catch in weight.
FLAT_SHARE = 0.25
# A VPA lets selectivity change every year, and so the catch in these files often spans every gear
# and mesh size of half a century. One selectivity for all of it would bend the cohorts to fit.
BLOCK_YEARS = 5
HEADERS = {
    "catch": "year fleet catch",
    "ages": "year fleet age count sample_size",
    "index": "year fleet value cv",
    "fleets": "fleet catch_unit index_unit timing min_age max_age flat_from blocks",
}


class Converted:
    """Tables whose rows keep the numbers of the lines that they came from."""

    def __init__(self, ages: range) -> None:
        self.ages = ages
        self.grids: dict[str, Grid] = {}
        self.files: list[Path] = []  # those that were read
        self.summary: list[str] = []  # what was read, and in what unit
        self.assumed: list[str] = []  # what the fleets table assumes, in words
        self._fleets: dict[str, tuple[Path, int, dict[str, Any]]] = {}
        self._catches: dict[str, dict[int, np.ndarray]] = {}

    def add(self, table: str, path: Path, line: int, *cells: Any) -> None:
        """One row. Columns that its table's first row does not reach are absent."""
        header = HEADERS[table].split()[: len(cells)]
        grid = self.grids.setdefault(table, Grid(f"{path} ({table})", [(-1, header)]))
        grid.rows.append((int(line), list(cells)))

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
        """One year's catch at age, in fish. With any NaN, the year's catch is unknown."""
        is_known = np.isfinite(fish).all()
        self.add("catch", path, line, year, fleet, fish.sum() if is_known else None)
        if is_known:
            self.add_sample(path, line, year, fleet, self.ages, fish, min(SAMPLE_SIZE, fish.sum()))
            self._catches.setdefault(fleet, {})[year] = fish

    def add_fleet(
        self,
        path: Path,
        line: int,
        name: str,
        catch_unit: str | None,
        index_unit: str | None,
        timing: float | str | None,
        ages: range,
        *,
        aged: bool = False,
    ) -> None:
        """A fleet or survey. If it has age samples, the plus group is tied to the age before."""
        youngest, oldest = (int(np.clip(ages[end], self.ages[0], self.ages[-1])) for end in (0, -1))
        flat_from = oldest - 1 if aged and youngest < oldest == self.ages[-1] else None
        cells = name, catch_unit, index_unit, timing, youngest, oldest, flat_from, None
        self._fleets[name] = path, line, dict(zip(HEADERS["fleets"].split(), cells, strict=True))

    def add_biology(self, path: Path, lines: dict[int, int], columns: dict[str, Any]) -> None:
        """Arrays by year and age, for the years in `lines`."""
        grid = Grid(f"{path} (biology)", [(-1, ["year", "age", *columns])])
        arrays = [np.broadcast_to(one, (len(lines), len(self.ages))) for one in columns.values()]
        for row, (year, line) in enumerate(lines.items()):
            for column, age in enumerate(self.ages):
                grid.rows.append((line, [year, age, *(array[row, column] for array in arrays)]))
        self.grids["biology"] = grid

    @property
    def has_spawning_time(self) -> bool:
        """Whether the biology says how much mortality comes before spawning."""
        return "biology" in self.grids and "f_before_spawning" in self.grids["biology"].rows[0][1]

    def new_name(self, name: str) -> str:
        """A fleet's name, with a number after it if it is taken."""
        taken = {other.casefold() for other in self._fleets}
        names = (name, *(f"{name} ({count + 2})" for count in range(len(taken))))
        return next(one for one in names if one.casefold() not in taken)

    def caught(self, ages: range, fish: np.ndarray) -> range:
        """From the youngest to the oldest age that has any fish; all ages if none has."""
        found = np.array(ages)[(fish > 0).any(axis=0)]
        return range(found[0], found[-1] + 1) if found.size else ages

    def finish(self, weight: np.ndarray) -> None:
        """Write the fleets table, with the selectivity that these files leave unsaid."""
        self._flatten_oldest(weight)
        if "index" in self.grids:  # with none, constant selectivity is all that a fit has to go on
            self._add_blocks()
        self.assumed.append(
            f"Each age sample counts as at most {SAMPLE_SIZE} fish, since the files give no sizes."
        )
        for path, line, row in self._fleets.values():
            self.add("fleets", path, line, *row.values())

    def _flatten_oldest(self, weight: np.ndarray) -> None:
        """Of the fleet that takes the most old fish."""
        years = sorted({year for catches in self._catches.values() for year in catches})
        none = np.zeros(len(self.ages))
        kg = weight * np.array(
            [[catches.get(year, none) for year in years] for catches in self._catches.values()]
        )
        totals = kg.sum(axis=(0, 2))
        if not totals.any():
            return
        shares = (kg[:, totals > 0] / totals[totals > 0, None]).mean(axis=1)
        older = shares[:, ::-1].cumsum(axis=1)[:, ::-1]
        first = min(np.sum(older.sum(axis=0) >= FLAT_SHARE) - 1, len(self.ages) - 2)
        name = list(self._catches)[older[:, first].argmax()]
        row = self._fleets[name][2]
        row["max_age"], row["flat_from"] = self.ages[-1], max(self.ages[first], row["min_age"])
        self.assumed.append(
            f"The selectivity of {name!r} is flat from age {row['flat_from']}, so that the fit "
            f"cannot hide old fish. Those ages hold {older[:, first].sum():.0%} of the catch in "
            f"weight. estimator.flat_from.{name} changes that."
        )

    def _add_blocks(self) -> None:
        """Counted back from the last year. A fleet's own index needs one selectivity and one q."""
        for name, catches in self._catches.items():
            row = self._fleets[name][2]
            starts = range(max(catches) + 1 - BLOCK_YEARS, min(catches) + 2, -BLOCK_YEARS)
            if starts and row["index_unit"] is None:
                row["blocks"] = " ".join(map(str, reversed(starts)))
                self.assumed.append(
                    f"The selectivity of {name!r} changes every {BLOCK_YEARS} years, last in "
                    f"{starts[0]}. estimator.blocks.{name} changes that."
                )
