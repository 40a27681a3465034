"""The data file of VPA-2BOX, for one stock, with M from its parameter file."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from mse.tables.axes import HIGHEST_CV
from mse.tables.native.converted import SAMPLE_SIZE, Converted
from mse.tables.native.lines import Lines, leading_numbers

ByYear = dict[int, tuple[int, np.ndarray]]  # each year's line number and values


@dataclasses.dataclass
class Index:
    """An index of abundance, and what the file says of its fleet."""

    line: int
    name: str
    used: bool
    unit: str
    fixed: bool  # its rows at age are vulnerabilities, not partial catches
    timing: float | str
    ages: tuple[int, int]
    values: ByYear = dataclasses.field(default_factory=dict)
    at_age: ByYear = dataclasses.field(default_factory=dict)


def is_data_file(lines: Lines) -> bool:
    """Whether a file opens with years, then ages, then a count of indices."""
    years, ages, count = lines.peek(), lines.peek(1), lines.peek(2)
    return len(years) == 2 and len(ages) in (3, 4) and len(count) == 1


def convert(path: Path, parameter_file: Path | None, notes: list[str]) -> Converted:
    """The five tables. An index with partial catches becomes a fleet that takes them."""
    lines = Lines(path, notes)
    years, ages = lines.span("year"), lines.span("age")
    if leading_numbers(lines.text)[2] != ages[-1]:
        notes.append(f"{path}: the last age, {ages[-1]}, was taken as the plus group.")
    lines.take("the number of indices")
    lines.take("the spawning month")
    maturity = lines.numbers(len(ages), "the maturity at each age")
    lines.take("the title")
    catch = _by_year(lines, ages, "catch")
    if absent := [year for year in years if year not in catch]:
        lines.fail(f"the catch at age ends here with no row for {absent[0]}.")
    indices = _indices(lines, ages)
    weights = _by_year(lines, ages, "spawning weight") if lines else {}
    if len(lines.peek()) == 1 and len(lines.peek(2)) >= len(ages):
        lines.take("")
        lines.fail("a second stock begins here. Only files with one stock can be read.")

    tables = Converted(ages)
    _add_fleets(tables, path, {year: catch[year] for year in years}, indices, notes)
    for index in indices:
        _add_index(tables, path, index, notes)
    m = _natural_mortality(parameter_file, years, ages, notes) if parameter_file else None
    for year, (line, weight) in weights.items():
        for age, *values in zip(ages, weight, maturity, *([] if m is None else [m]), strict=True):
            tables.add("biology", path, line, year, age, *values)
    notes.append(
        f"{path} was read as VPA-2BOX. Its spawning weights serve for the indices too, spawners "
        f"are counted at the start of the year, each age sample counts as at most {SAMPLE_SIZE} "
        "fish, and selectivity has one block and is equal in the last two ages. A fleets.csv, "
        "biology.csv, ages.csv or index.csv in the folder given as data replaces that table."
    )
    return tables


def _by_year(lines: Lines, ages: range, what: str) -> ByYear:
    rows: ByYear = {}
    for row in lines.section(1 + len(ages), f"a year and its {what} at each age", exact=True):
        _store(lines, rows, row[0], row[1:])
    return rows


def _store(
    lines: Lines, rows: ByYear, year: float, values: np.ndarray, signed: bool = False
) -> None:
    if int(year) in rows:
        lines.fail(f"year {year:g} is a duplicate of row {rows[int(year)][0]}. Remove one.")
    if not signed and (values < 0).any():
        lines.fail(f"{values.min():g} is negative. Every age needs a value.")
    rows[int(year)] = lines.number, values


def _indices(lines: Lines, ages: range) -> list[Index]:
    indices: dict[float, Index] = {}
    for number, pdf, unit, kind, month, first, last in lines.section(7, "an index's settings"):
        if number in indices or unit not in (1, 2):
            lines.fail("an index needs a number of its own, and units 1 (numbers) or 2 (biomass).")
        title = re.search(r"'\s*(\S.*?)\s*'", lines.text)
        name = title[1] if title else f"index_{number:g}"
        if name in ("other", "all", *(index.name for index in indices.values())):
            name += f"_{number:g}"
        indices[number] = Index(
            line=lines.number,
            name=name,
            used=pdf != 0,
            unit="numbers" if unit == 1 else "tonnes",
            fixed=kind == 1,
            timing="mean" if month < 0 else month / 12,
            ages=(int(first), int(last)),
        )

    def index_of(row: np.ndarray) -> Index:
        if row[0] not in indices:
            lines.fail(f"index {row[0]:g} is not among the index specifications.")
        return indices[row[0]]

    for row in lines.section(4, "an index, a year, a value and a CV"):
        _store(lines, index_of(row).values, row[1], row[2:], signed=True)
    for row in lines.section(2 + len(ages), "an index, a year and each age's value", exact=True):
        if (row[2:] > 0).any():
            _store(lines, index_of(row).at_age, row[1], row[2:])
    for _ in lines.section(2, "an index, a year and its weights"):
        pass
    return list(indices.values())


def _add_fleets(
    tables: Converted, path: Path, catch: ByYear, indices: list[Index], notes: list[str]
) -> None:
    sampled = [index for index in indices if index.used and index.at_age and not index.fixed]
    rest = {year: fish.copy() for year, (_, fish) in catch.items()}
    for index in sampled:
        for year in rest.keys() & index.at_age.keys():
            rest[year] -= index.at_age[year][1]
    # Indices of one fishery repeat its partial catches, which then cannot all be removals.
    records = [(year, *fish) for index in sampled for year, (_, fish) in index.at_age.items()]
    separate = len(set(records)) == len(records) and all(fish.min() >= -1 for fish in rest.values())
    separate &= all(sum(record[1:]) > 1.5 for record in records)  # fish, and not proportions
    if not separate:
        notes.append(
            f"{path}: the partial catches are not separate parts of the total catch, so their "
            "indices were taken as surveys with age samples."
        )
        rest = {year: fish for year, (_, fish) in catch.items()}
    for index in (index for index in indices if index.used):
        fishes = index in sampled and separate
        selection: tuple[int | None, ...] = (*index.ages, None)
        if index in sampled:
            at_age = np.array([fish for _, fish in index.at_age.values()])
            selection = tables.selection(tables.ages, at_age)
            for year, (line, fish) in index.at_age.items():
                if fishes and year in catch:
                    tables.add_catch(path, line, year, index.name, fish)
                else:
                    tables.add_sample(path, line, year, index.name, tables.ages, fish, SAMPLE_SIZE)
        elif index.at_age:
            notes.append(
                f"{path}: the fixed vulnerabilities of {index.name!r} were not used. Its "
                f"selectivity is 1 from age {index.ages[0]} to {index.ages[1]}."
            )
        units = "numbers" if fishes else None, index.unit
        tables.add("fleets", path, index.line, index.name, *units, index.timing, *selection)
    if sampled:
        notes.append(
            f"{path}: an index with partial catches follows its fleet's selectivity at every age "
            "caught, and not only in the index's own range of ages."
        )
    remainder = np.maximum(list(rest.values()), 0)
    name = "other" if sampled and separate else "all"
    for (year, (line, _)), fish in zip(catch.items(), remainder, strict=True):
        tables.add_catch(path, line, year, name, fish)
    selection = tables.selection(tables.ages, remainder) if remainder.any() else (None,) * 3
    tables.add("fleets", path, line, name, "numbers", None, None, *selection)


def _add_index(tables: Converted, path: Path, index: Index, notes: list[str]) -> None:
    if not index.used:
        notes.append(f"{path}: index {index.name!r} is switched off, and was not used.")
        return
    rows = [(line, year, *pair) for year, (line, pair) in index.values.items() if pair[0] > 0]
    if missing := len(index.values) - len(rows):
        notes.append(f"{path}: {missing} value(s) of {index.name!r}, 0 or less, count as missing.")
    plausible = all(0 < cv <= HIGHEST_CV for *_, cv in rows)
    if not plausible:
        notes.append(
            f"{path}: the CVs of {index.name!r} are not all between 0 and {HIGHEST_CV:g}, so "
            "they may be standard errors or percentages. They were not used."
        )
    for line, year, value, cv in rows:
        tables.add("index", path, line, year, index.name, value, cv if plausible else None)


def _natural_mortality(path: Path, years: range, ages: range, notes: list[str]) -> np.ndarray:
    """M follows a terminal F for each age but the last, and an F ratio for each year."""
    lines = Lines(path, notes)
    before = len(ages) - 1 + len(years)
    specifications: list[list[float]] = []
    while len(specifications) < before + len(ages):
        text = lines.take("the natural mortality at each age")
        numbers = leading_numbers(text.lstrip("$ \t"))
        repeats = int(numbers.pop(0)) if text.startswith("$") and numbers else 1
        if len(numbers) < 4 or not 0 < repeats <= len(years) + len(ages):
            lines.fail("expected a lower bound, a best estimate, an upper bound and a method.")
        if len(specifications) < before < len(specifications) + repeats:
            lines.fail(f"the F ratios do not match the data file's {len(years)} years.")
        specifications += [numbers] * repeats
    m = np.array([numbers[1] for numbers in specifications[before : before + len(ages)]])
    notes.append(f"{path} gave M at age, held fixed: {', '.join(f'{value:g}' for value in m)}.")
    return m
