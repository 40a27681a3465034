"""The five tables of the catch-at-age estimator."""

import re

import numpy as np

from mse.system.limits import require_within
from mse.tables import cells, compositions
from mse.tables.axes import HIGHEST_CV, Fields, calendar, offsets, record, spans, spread
from mse.tables.catch_at_age_writing import write_catch_at_age
from mse.tables.headers import Columns
from mse.tables.layout import Layout
from mse.tables.native.units import UNIT_KEYS
from mse.tables.sources import Source
from mse.tables.table import Table
from operating_models.errors import InputError

FLEET_COLUMNS = Columns(
    ("fleet", "catch_unit"), ("index_unit", "timing", "min_age", "max_age", "flat_from", "blocks")
)
UNITS = dict.fromkeys(("tonnes", "tonne", "t", "mt"), "tonnes") | dict.fromkeys(
    ("numbers", "number", "n"), "numbers"
)
SPAWNING_COLUMNS = ("f_before_spawning", "m_before_spawning")
HEAVIEST_KG = 2000.0
HIGHEST_M = 10.0


def catch_at_age(source: Source) -> Fields:
    """Catches, age samples and indices by fleet, with the stock's biology."""
    catches = source.table("catch", Columns(("year", "fleet", "catch")))
    for key in UNIT_KEYS:
        if source.options.get(key) and not source.is_converted:
            raise InputError(
                f"estimator.{key} is for Lowestoft and VPA-2BOX files. Leave it out: these tables "
                "are in single fish, tonnes of catch and kg at age."
            )
    axis = calendar(catches, catches.years(), gaps=True)
    ages, biology = _biology(source, axis)
    fleets = _fleets(source.table("fleets", FLEET_COLUMNS), axis, ages)
    catch = _catch(catches, fleets, axis)
    shape = len(axis), len(fleets)
    proportions, sample_size = np.full((*shape, len(ages)), np.nan), np.full(shape, np.nan)
    if (samples := source.optional("ages", compositions.COLUMNS)) is not None:
        proportions, sample_size = compositions.read_ages(samples, fleets, axis, ages)
    index, index_cv = _index(source, fleets, axis)
    for place, fleet in enumerate(fleets):
        is_sampled = np.isfinite(sample_size[:, place]).any()
        if fleet["mature_only"] and (fleet["catch_unit"] or is_sampled):
            raise InputError(
                f"{fleet['name']!r} has the index_unit ssb, so it can have no catch and no ages. "
                "Give the index a fleet of its own."
            )
    _note_lacking_data(source, fleets, catch, index, sample_size)
    return record(
        axis,
        catch=catch[:, None, :],
        index=index,
        index_cv=index_cv,
        ages=proportions,
        sample_size=sample_size,
        first_age=int(ages.start),
        fleets=tuple(fleets),
        **biology,
    )


def _biology(source: Source, axis: range) -> tuple[range, Fields]:
    columns = Columns(("age", "weight_kg", "maturity"), ("year", "m", *SPAWNING_COLUMNS))
    table = source.table("biology", columns)
    age = table.integers("age", 0, compositions.OLDEST_AGE)
    ages = range(age.min(), age.max() + 1)
    require_within("ages", len(ages), table.name)
    yearly = "year" in table
    years = table.years() if yearly else np.full(len(table), axis.start)
    table.require_unique(age=age, year=years)
    if len(ages) < 2:
        raise InputError(f"{table.name} has one age. It needs at least two.")
    values = {
        "m": table.amounts("m", zero=False, required=True),
        "weight": table.amounts("weight_kg", required=True),
        "maturity": table.amounts("maturity", required=True),
    }
    table.refuse(values["m"] > HIGHEST_M, "m", "{} is too high for a yearly natural mortality.")
    table.refuse(values["weight"] > HEAVIEST_KG, "weight_kg", "{} is too heavy. Give it in kg.")
    table.refuse(values["maturity"] > 1, "maturity", "{} is above 1. Give the proportion mature.")
    if not (values["weight"] * values["maturity"]).any():
        table.fail(0, "maturity", "no age has both weight and maturity above 0.")
    if given := [column for column in SPAWNING_COLUMNS if column in table]:
        if len(given) == 1:
            raise InputError(f"{table.name} needs both {' and '.join(SPAWNING_COLUMNS)}, or none.")
        for column in given:
            values[column] = table.amounts(column, required=True)
            table.refuse(values[column] > 1, column, "{} is above 1. Give a proportion.")
    if "m" not in table:
        del values["m"]
        table.note("it has no column m, so natural mortality comes from estimator.m.")
    shape = len(axis) if yearly else 1, len(ages)
    places = shape, offsets(table, years, axis), age - ages.start
    arrays = {name: spread(values[name], *places) for name in values}
    if (absent := np.argwhere(np.isnan(arrays["weight"]))).size:
        when = f" in {axis[absent[0, 0]]}" if yearly else ""
        raise InputError(
            f"{table.name} has no row for age {ages[absent[0, 1]]}{when}. It needs every age from "
            f"{ages.start} to {ages[-1]}{', in every year of the catch' if yearly else ''}."
        )
    return ages, {name: arrays[name].repeat(len(axis) // shape[0], axis=0) for name in arrays}


def _fleets(table: Table, axis: range, ages: range) -> list[Fields]:
    names = table.names("fleet")
    table.require_unique(fleet=names)
    require_within("fleets", len(names), table.name)
    timing = table.numbers("timing", words={"mean": np.nan})
    problem = "{} is neither a fraction of the year, from 0 to 1, nor 'mean'."
    table.refuse((timing < 0) | (timing > 1), "timing", problem)
    youngest, oldest, flat_from = (
        table.optional_integers(column, ages.start, ages[-1])
        for column in ("min_age", "max_age", "flat_from")
    )
    youngest, oldest = np.nan_to_num(youngest, nan=ages.start), np.nan_to_num(oldest, nan=ages[-1])
    table.refuse(oldest < youngest, "max_age", "{} is below min_age.")
    outside = (flat_from < youngest) | (flat_from > oldest)
    table.refuse(outside, "flat_from", "{} is outside the fleet's min_age to max_age.")
    is_ssb = [typed.casefold() == "ssb" for typed in table.texts("index_unit")]
    return [
        {
            "name": name,
            "catch_unit": _unit(table, row, "catch_unit"),
            "index_unit": "tonnes" if is_ssb[row] else _unit(table, row, "index_unit"),
            "mature_only": is_ssb[row],
            "timing": None if np.isnan(timing[row]) else float(timing[row]),
            "min_age": int(youngest[row]),
            "max_age": int(oldest[row]),
            "flat_from": None if np.isnan(flat_from[row]) else int(flat_from[row]),
            "blocks": _blocks(table, row, axis),
        }
        for row, name in enumerate(names)
    ]


def _unit(table: Table, row: int, column: str) -> str | None:
    typed = table.texts(column)[row]
    if not cells.is_missing(typed) and typed.casefold() not in UNITS:
        table.fail(row, column, f"{typed!r} is not a unit. Write tonnes or numbers, or nothing.")
    return UNITS.get(typed.casefold())


def _blocks(table: Table, row: int, axis: range) -> tuple[int, ...]:
    typed = table.texts("blocks")[row]
    if cells.is_missing(typed):
        return ()
    words = re.findall(r"[^\s,;|\[\]()]+", re.sub(r"[.,]0$", "", typed))
    if not all(word.isdecimal() and int(word) in axis[1:] for word in words):
        table.fail(
            row,
            "blocks",
            f"{typed!r} must list the first years of later blocks, from {axis[1]} to {axis[-1]}, "
            "with spaces between.",
        )
    return tuple(sorted({int(word) for word in words}))


def _fleet_of_rows(table: Table, fleets: list[Fields], unit: str, used: np.ndarray) -> np.ndarray:
    """Each row's fleet, which must have a unit for the values that are `used`."""
    fleet = table.positions("fleet", [one["name"] for one in fleets], "the fleets table")
    table.require_unique(year=table.years(), fleet=fleet)
    unitless = np.array([one[unit] is None for one in fleets])[fleet]
    problem = f"'{{}}' has no {unit} in the fleets table. Write tonnes or numbers there."
    table.refuse(unitless & used, "fleet", problem)
    return fleet


def _catch(table: Table, fleets: list[Fields], axis: range) -> np.ndarray:
    values, years = table.amounts("catch"), table.years()
    fleet = _fleet_of_rows(table, fleets, "catch_unit", values > 0)
    if idle := set(axis) - set(years):
        table.note(f"no fleet has a row in {spans(idle)}, so the catch there is 0.")
    catch = spread(values, (len(axis), len(fleets)), years - axis.start, fleet, fill=0.0)
    catch[:, [one["catch_unit"] is None for one in fleets]] = 0.0
    if unknown := np.isnan(catch).sum():
        table.note(f"{unknown} empty catch(es) count as unknown. Write 0 for no fishing.")
    return catch


def _index(
    source: Source, fleets: list[Fields], axis: range
) -> tuple[np.ndarray, np.ndarray | None]:
    shape = len(axis), len(fleets)
    table = source.optional("index", Columns(("year", "fleet", "value"), ("cv",)))
    if table is None:
        return np.full(shape, np.nan), None
    values, cv = table.amounts("value", zero=False), table.amounts("cv", zero=False)
    table.refuse(cv > HIGHEST_CV, "cv", "{} is too large for a CV. Write 0.3 for 30%.")
    fleet = _fleet_of_rows(table, fleets, "index_unit", np.isfinite(values))
    places = shape, offsets(table, table.years(), axis), fleet
    return spread(values, *places), spread(cv, *places) if np.isfinite(cv).any() else None


def _note_lacking_data(
    source: Source, fleets: list[Fields], catch: np.ndarray, index: np.ndarray, sizes: np.ndarray
) -> None:
    if np.isnan(index).all() and np.isnan(sizes).all():
        raise InputError("There are catches but no ages and no index. Add ages.csv or index.csv.")
    for name, values in ("index", index), ("ages", sizes):
        if np.isnan(values).all():
            source.notes.append(f"There is no {name} table with data, so the fit has none.")
    for place, fleet in enumerate(fleets):
        if fleet["catch_unit"] and not catch[:, place].any():
            source.notes.append(f"Fleet {fleet['name']!r} has a catch_unit but no catch.")
        if fleet["index_unit"] and np.isnan(index[:, place]).all():
            source.notes.append(f"Fleet {fleet['name']!r} has an index_unit but no index.")


LAYOUT = Layout(("catch", "ages", "index", "biology", "fleets"), catch_at_age, write_catch_at_age)
