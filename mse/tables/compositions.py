"""Age samples, long or wide, as proportions, percentages or counts."""

import numpy as np

from mse.tables.axes import Fields, offsets, spread
from mse.tables.headers import Columns
from mse.tables.table import Table
from operating_models.errors import InputError

COLUMNS = Columns(("year", "fleet"), ("age", "proportion", "count", "sample_size"), wide_ages=True)
OLDEST_AGE = 200
ROUNDING = 0.03  # how far from 1 rounded proportions may add up


def read_ages(
    table: Table, fleets: list[Fields], axis: range, ages: range
) -> tuple[np.ndarray, np.ndarray]:
    """Proportions by year, fleet and age, and sample sizes by year and fleet."""
    years = table.years()
    fleet = table.positions("fleet", [fleet["name"] for fleet in fleets], "the fleets table")
    row, column, age, value = _entries(table, years, fleet)
    youngest, oldest = (np.array([one[end] for one in fleets]) for end in ("min_age", "max_age"))
    pooled = np.minimum(age, ages[-1])
    outside = (value > 0) & ((pooled < youngest[fleet[row]]) | (pooled > oldest[fleet[row]]))
    if outside.any():
        entry = outside.argmax()
        one = fleets[fleet[row[entry]]]
        table.fail(
            row[entry],
            column[entry],
            f"{one['name']!r} has fish of age {age[entry]}, outside its ages {one['min_age']} to "
            f"{one['max_age']}. Widen min_age and max_age in the fleets table, or remove them.",
        )
    if (age > ages[-1]).any():
        table.note(f"ages above {ages[-1]} were added to the biology's plus group, {ages[-1]}.")

    _, first_row, sample_of_row = np.unique(
        years * len(fleets) + fleet, return_index=True, return_inverse=True
    )
    sample = sample_of_row[row]
    amounts = np.zeros((first_row.size, len(ages)))
    np.add.at(amounts, (sample, np.maximum(pooled - ages.start, 0)), np.nan_to_num(value))
    totals = amounts.sum(axis=1)
    counted = _are_counts(table, totals, first_row, column[0])
    if counted and (blank := np.isnan(value) & (totals[sample] > 0)).any():
        problem = "the count is missing. Write 0 if there were no fish of this age."
        table.fail(row[blank.argmax()], column[blank.argmax()], problem)
    sizes = _sample_sizes(table, sample_of_row, totals, amounts if counted else None)
    kept = (totals > 0) & (sizes > 0)
    if not kept.all():
        first = table.row_number(first_row[~kept].min())
        table.note(f"{np.sum(~kept)} sample(s) with no fish, from row {first}, count as missing.")
    places = offsets(table, years[first_row], axis)[kept], fleet[first_row][kept]
    shape = len(axis), len(fleets)
    proportions = spread(amounts[kept] / totals[kept, None], (*shape, len(ages)), *places)
    return proportions, spread(sizes[kept], shape, *places)


def _entries(table: Table, years: np.ndarray, fleet: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row, column, age and value of every cell that holds an amount at age."""
    rows = np.arange(len(table))
    long = [column for column in ("proportion", "count") if column in table]
    wide = [column for column in table.columns if column.startswith("age ")]
    if "age" in table and long:
        age = table.integers("age", 0, OLDEST_AGE)
        table.require_unique(age=age, year=years, fleet=fleet)
        if len(long) > 1:
            table.note("it has both proportion and count. Only proportion was used.")
        return rows, np.full(rows.size, long[0], object), age, table.amounts(long[0])
    if not wide:
        raise InputError(
            f"{table.name} needs the columns 'age' and 'proportion' (or 'count'), or else a column "
            "for each age, headed 1, 2, 3 or age_1, age_2, age_3."
        )
    table.require_unique(year=years, fleet=fleet)
    return (
        np.tile(rows, len(wide)),
        np.repeat(np.array(wide, object), rows.size),
        np.repeat([int(column.removeprefix("age ")) for column in wide], rows.size),
        np.concatenate([table.amounts(column) for column in wide]),
    )


def _are_counts(table: Table, totals: np.ndarray, first_row: np.ndarray, column: str) -> bool:
    """Whether the amounts are counts. If they are shares, every sample must add up."""
    filled = totals > 0
    if column == "count" or not filled.any():
        return column == "count"
    whole = 1 if np.median(totals[filled]) < 1.5 else 100
    adds_up = np.abs(totals / whole - 1) <= ROUNDING
    if whole == 100:
        if not adds_up[filled].all():
            table.note("the amounts at age do not add up to 1 or 100, and were read as counts.")
            return True
        table.note("the amounts at age add up to 100, and were read as percentages.")
    elif (wrong := filled & ~adds_up).any():
        row = first_row[wrong.argmax()]
        named = f"{table.texts('fleet')[row]!r} in {table.texts('year')[row]}"
        problem = f"the proportions of {named} add up to {totals[wrong.argmax()]:.4g}, not 1."
        table.fail(row, column, f"{problem} Look for a missing or mistyped age.")
    return False


def _sample_sizes(
    table: Table, sample_of_row: np.ndarray, totals: np.ndarray, counts: np.ndarray | None
) -> np.ndarray:
    if "sample_size" not in table:
        if counts is None:
            raise InputError(
                f"{table.name} needs a column 'sample_size', since it holds shares and not counts. "
                "If they are counts, give them in a column 'count' beside 'age'."
            )
        table.note("there is no sample_size, so each sample's total count stands for it.")
        return totals
    given = table.amounts("sample_size")
    sizes = np.full(totals.size, np.nan)
    stated = np.flatnonzero(np.isfinite(given))[::-1]  # so that a sample's first row wins
    sizes[sample_of_row[stated]] = given[stated]
    differs = np.isfinite(given) & (given != sizes[sample_of_row])
    table.refuse(differs, "sample_size", "{} differs from an earlier row of this year and fleet.")
    lacking = (np.isnan(sizes) & (totals > 0))[sample_of_row]
    table.refuse(lacking, "sample_size", "the value is missing. Give the number of fish aged.")
    return sizes
