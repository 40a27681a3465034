"""The Lowestoft files that ICES assessments use: one for each quantity, and one of surveys."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mse.tables.axes import spans
from mse.tables.native.converted import SAMPLE_SIZE, Converted
from mse.tables.native.lines import Lines, leading_numbers
from operating_models.errors import InputError

# Each quantity's codes on a file's second line, whole catch before landings, and the name that
# SAM gives its file. SAM's folders hold several files of one code.
KINDS = {
    "catch numbers": ((25, 2), "cn.dat"),
    "catch weights": ((26, 3), "cw.dat"),
    "catch in tonnes": ((24, 1), ""),
    "stock weights": ((4,), "sw.dat"),
    "natural mortality": ((5,), "nm.dat"),
    "maturity": ((6,), "mo.dat"),
    "surveys": ((100,), "survey.dat"),
}


@dataclasses.dataclass
class Matrix:
    """One file's values by year and age."""

    path: Path
    years: range
    ages: range
    values: np.ndarray
    lines: list[int]

    def like(self, other: "Matrix") -> np.ndarray:
        """The values in the years and ages of another."""
        if not (set(other.years) <= set(self.years) and self.ages == other.ages):
            raise InputError(
                f"{self.path} has years {spans(self.years)} and ages {spans(self.ages)}. It needs "
                f"those of {other.path.name}: {spans(other.years)} and {spans(other.ages)}."
            )
        return self.values[np.array(other.years) - self.years.start]


def code_of(path: Path) -> int | None:
    """What a file holds, by its second line: 100 for surveys, and None if it is not of the set."""
    lines = Lines(path, [], titled=True)
    first = lines.peek()
    if len(first) == 1 and 100 < first[0] < 200 and len(lines.peek(2)) == 2:
        return 100
    if len(first) >= 2 and first[0] == 1 and len(lines.peek(1)) == 2 and len(lines.peek(3)) == 1:
        return int(first[1])
    return None


def listed_files(path: Path, neighbours: Sequence[Path]) -> list[Path]:
    """The files that an index file lists; none if it is not one."""
    lines = Lines(path, [], titled=True)
    if lines.peek() != [1] or lines.peek(1):
        return []
    lines.take("")
    by_name = {other.name.casefold(): other for other in neighbours}
    names = []
    while lines:
        names.append(lines.take("").replace("\\", "/").rpartition("/")[2].casefold())
    return [by_name[name] for name in dict.fromkeys(names) if name in by_name]


def convert(codes: dict[Path, int], notes: list[str]) -> Converted:
    """The five tables, with one fishing fleet and a survey for each tuning series."""
    paths = {kind: path for kind in KINDS if (path := _choose(kind, codes))}
    folder = next(iter(codes)).parent
    needed = "catch numbers", "stock weights", "natural mortality", "maturity"
    if absent := [kind for kind in needed if kind not in paths]:
        raise InputError(
            f"The Lowestoft files in {folder} lack the {absent[0]}: a file whose second line is "
            f"'1 {KINDS[absent[0]][0][-1]}'."
        )
    matrices = {kind: _matrix(path, notes) for kind, path in paths.items() if kind != "surveys"}
    catch = matrices["catch numbers"]
    if not catch.values.any():
        raise InputError(f"{catch.path} has no catch.")
    tables = Converted(catch.ages)
    scale = _fish_per_unit(matrices, notes)
    for line, year, fish in zip(catch.lines, catch.years, catch.values, strict=True):
        tables.add_catch(catch.path, line, year, "catch", scale * fish)
    selection = tables.selection(catch.ages, catch.values)
    tables.add(
        "fleets", paths.get("surveys", catch.path), 1, "catch", "numbers", None, None, *selection
    )
    weights = matrices["stock weights"]
    biology = [
        matrices[kind].like(catch) for kind in ("stock weights", "maturity", "natural mortality")
    ]
    for (row, column), _ in np.ndenumerate(catch.values):
        year, values = catch.years[row], (array[row, column] for array in biology)
        line = weights.lines[year - weights.years.start]
        tables.add("biology", folder, line, year, catch.ages[column], *values)
    if "surveys" in paths:
        _add_surveys(tables, paths["surveys"], notes)
    unused = ", ".join(path.name for path in codes if path not in paths.values())
    notes.append(
        f"{folder} was read as Lowestoft files. Spawners are counted at the start of the year, "
        f"each age sample counts as at most {SAMPLE_SIZE} fish, and selectivity has one block and "
        "is equal in the last two ages." + (f" Not used: {unused}." if unused else "")
    )
    return tables


def _choose(kind: str, codes: dict[Path, int]) -> Path | None:
    wanted, usual_name = KINDS[kind]
    for path in codes:
        if path.name.casefold() == usual_name:
            return path
    for code in wanted:
        paths = [path for path in codes if codes[path] == code]
        if len(paths) > 1:
            raise InputError(
                f"{paths[0]} and {paths[1].name} both hold {kind}. Keep one in the folder, or set "
                "data to an index file that lists one."
            )
        if paths:
            return paths[0]
    return None


def _matrix(path: Path, notes: list[str]) -> Matrix:
    lines = Lines(path, notes, titled=True)
    lines.take("the file's code")
    years, ages = lines.span("year"), lines.span("age")
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    form = lines.numbers(1, "the format")[0]
    if form not in shapes:
        lines.fail(
            f"format {form:g} is not 1 (year by age), 2 (by age), 3 (one value) or 5 (by year)."
        )
    n_rows, n_columns = shapes[form]
    rows, numbers = [], []
    for _ in range(n_rows):
        rows.append(lines.numbers(n_columns, "a row of values"))
        numbers.append(lines.number)
        if (rows[-1] < 0).any():
            lines.fail(f"{rows[-1].min():g} is negative. Every year and age needs a value.")
        if len(leading_numbers(lines.text)) > n_columns:
            notes.append(f"{path}: values after the first {n_columns} in a row were not read.")
    if lines.peek():
        notes.append(
            f"{path}: rows after {lines.number} lie past its last year, and were not read."
        )
    values = np.broadcast_to(rows, (len(years), len(ages)))
    return Matrix(path, years, ages, values, numbers * (len(years) // n_rows))


def _fish_per_unit(matrices: dict[str, Matrix], notes: list[str]) -> float:
    """Numbers are in thousands by custom. The catch in tonnes, where given, can confirm it."""
    catch = matrices["catch numbers"]
    scale, reason = 1000.0, "as is the custom"
    if "catch in tonnes" in matrices:
        weights = matrices.get("catch weights", matrices["stock weights"]).like(catch)
        totals = matrices["catch in tonnes"]
        tonnes = dict(zip(totals.years, totals.values[:, 0], strict=True))
        kilograms = zip(catch.years, (catch.values * weights).sum(axis=1), strict=True)
        ratios = [1000 * tonnes[year] / kg for year, kg in kilograms if kg and tonnes.get(year)]
        if ratios:
            power = np.log10(np.median(ratios))
            scale, reason = 1000.0 ** round(power / 3), f"which agrees with {totals.path.name}"
            if abs(power - np.log10(scale)) > 0.3:
                raise InputError(
                    f"{catch.path}: numbers times weights do not add up to the tonnes in "
                    f"{totals.path.name}, in fish, thousands or millions. Check the units."
                )
    notes.append(f"{catch.path}: the numbers were taken in units of {scale:,.0f} fish, {reason}.")
    return scale


def _add_surveys(tables: Converted, path: Path, notes: list[str]) -> None:
    lines = Lines(path, notes, titled=True)
    count = int(lines.numbers(1, "100 plus the number of surveys")[0]) - 100
    for _ in range(count):
        name, line = lines.take("a survey's name").rstrip(", \t"), lines.number
        years = lines.span("year")
        start, end = lines.numbers(4, "two codes, and the survey's start and end in the year")[2:]
        ages = lines.span("age")
        rows, skipped = [], []
        for year in years:
            effort, *at_age = lines.numbers(1 + len(ages), f"the effort and catch at age of {year}")
            fish = np.array(at_age)
            if len(leading_numbers(lines.text)) > 1 + len(ages):
                notes.append(f"{path}: values of {name!r} past age {ages[-1]} were not read.")
            # A total that lacks an age cannot be compared with the other years'.
            if effort <= 0 or fish.min() < 0 or not fish.any():
                skipped.append(year)
                continue
            rows.append(fish)
            tables.add("index", path, lines.number, year, name, fish.sum() / effort)
            if len(ages) > 1:
                tables.add_sample(path, lines.number, year, name, ages, fish, SAMPLE_SIZE)
        if skipped:
            notes.append(
                f"{path}: {name!r} is incomplete or 0 in {spans(skipped)}, so not used there."
            )
        if not rows:
            continue
        timing = "mean" if (start, end) == (0, 1) else (start + end) / 2
        if ages.start < 0:
            notes.append(f"{path}: {name!r} has no ages, and was taken to follow total biomass.")
            tables.add("fleets", path, line, name, None, "tonnes", timing)
        else:
            selection = tables.selection(ages, np.array(rows))
            tables.add("fleets", path, line, name, None, "numbers", timing, *selection)
    if lines:
        notes.append(f"{path} declares {count} survey(s); rows after {lines.number} were not read.")
