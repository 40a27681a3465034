"""The tables of the steepness, in-season and two-compartment estimators."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mse.tables.axes import (
    Fields,
    calendar,
    named_axis,
    offsets,
    record,
    require_years,
    spans,
    spread,
)
from mse.tables.catch_and_cpue import checked_effort
from mse.tables.headers import Columns
from mse.tables.layout import Layout
from mse.tables.sources import Source
from mse.tables.table import Table
from mse.tables.writing import Tables, fleet_names, long_table, needed
from operating_models.errors import InputError

if TYPE_CHECKING:
    from operating_models.observations import Observations

# Median of recruits * spr0 / ssb. It is 1 unfished and can pass 50 in a stock that was fished very
# hard; a slip between kg and tonnes, or fish and thousands, moves it by 1,000.
USUAL_REPLACEMENT = (0.1, 50.0)
POSSIBLE_REPLACEMENT = (0.02, 300.0)


def steepness(source: Source) -> Fields:
    """Spawners and their recruits, for each stock on one calendar."""
    columns = Columns(("stock", "year", "ssb", "recruits", "spr0"))
    table = source.table("stock_recruit", columns)
    stocks, stock = named_axis(table, "stock")
    years = table.years()
    table.require_unique(year=years, stock=stock)
    values = {name: table.amounts(name, zero=False) for name in ("ssb", "recruits", "spr0")}
    paired = np.isfinite(values["ssb"] * values["recruits"])
    table.refuse(paired & np.isnan(values["spr0"]), "spr0", "it is missing. Give it in every row.")
    if not paired.all():
        table.note(f"{np.sum(~paired)} row(s) lack ssb or recruits, and are not fitted.")
    replacement = values["recruits"] * values["spr0"] / values["ssb"]
    for place, name in enumerate(stocks):
        rows = paired & (stock == place)
        first = table.row_number(int(np.argmax(stock == place)))
        require_years(table, rows.sum(), f"ssb and recruits for {name!r} (from row {first})")
        ratio = np.median(replacement[rows])
        finding = f"for {name!r}, recruits * spr0 is typically {ratio:.3g} times ssb"
        units = "with ssb in tonnes and recruits in fish, spr0 is in tonnes per recruit."
        if not POSSIBLE_REPLACEMENT[0] <= ratio <= POSSIBLE_REPLACEMENT[1]:
            problem = f"{finding}, where it should be of the same order. Check the units: {units}"
            table.fail(int(rows.argmax()), "spr0", problem)
        if not USUAL_REPLACEMENT[0] <= ratio <= USUAL_REPLACEMENT[1]:
            table.note(f"{finding}, which is unusual but possible. Check the units: {units}")
    axis = calendar(table, years, gaps=True)
    shape = len(axis), len(stocks)
    arrays = {name: spread(values[name], shape, years - axis.start, stock) for name in values}
    return record(axis, stocks=stocks, **arrays)


def in_season(source: Source) -> Fields:
    """Weekly or monthly catch and effort, and the assessed biomass of past years."""
    table = source.table("catch_effort", Columns(("year", "catch", "effort"), ("week", "month")))
    if ("week" in table) == ("month" in table):
        raise InputError(f"{table.name} needs a column 'week' or a column 'month', and not both.")
    period, n_periods, last = ("week", 52, 53) if "week" in table else ("month", 12, 12)
    years, periods = table.years(), table.integers(period, 1, last)
    table.require_unique(**{period: periods, "year": years})
    catch = table.amounts("catch")
    effort = checked_effort(table, catch)
    axis = calendar(table, years)
    places = (len(axis), last), years - axis.start, periods - 1
    catch, effort = spread(catch, *places), spread(effort, *places)
    if (periods > n_periods).any():
        table.note("week 53 was added to week 52.")
        for values in catch, effort:
            values[:, n_periods - 1] += np.nan_to_num(values[:, n_periods])
    catch, effort = catch[:, :n_periods], effort[:, :n_periods]
    reported = np.isfinite(catch + effort).ravel()
    if (holes := np.flatnonzero(np.trim_zeros(reported, "b") == 0)).size:
        table.note(
            f"{holes.size} {period}(s) in {spans(axis.start + holes // n_periods)} lack catch or "
            "effort, and count as not reported. Write 0 where there was no fishing."
        )
    return record(
        axis,
        catch=catch[..., None],
        effort=effort[..., None],
        biomass=_assessed_biomass(source, axis),
        fleets=({"name": "all"},),
    )


def _assessed_biomass(source: Source, axis: range) -> np.ndarray:
    table = source.table("biomass", Columns(("year", "biomass")))
    years = table.years()
    table.require_unique(year=years)
    values = table.amounts("biomass", zero=False)
    biomass = spread(values, (len(axis),), offsets(table, years, axis))
    if (unknown := np.flatnonzero(np.isnan(biomass))).size > 1:
        raise InputError(
            f"{table.name} has no biomass for {spans(axis.start + unknown)}. Only one year with "
            "catches may lack it: the year to estimate."
        )
    require_years(table, np.isfinite(biomass).sum(), "biomass")
    return biomass


def two_compartment(source: Source) -> Fields:
    """Catch by fleet, the biomass outside, and an optional index, by quarter or year."""
    table = source.table("catch", Columns(("year", "fleet", "catch"), ("quarter",)))
    names, fleet = named_axis(table, "fleet")
    years, quarters = table.years(), _quarters(table)
    table.require_unique(year=years, quarter=quarters, fleet=fleet)
    axis = calendar(table, years)
    shape = len(axis), 4 if "quarter" in table else 1
    places = (*shape, len(names)), years - axis.start, quarters, fleet
    catch = spread(table.amounts("catch"), *places, fill=0.0)
    steps = (years - axis.start) * shape[1] + quarters
    every_step = np.arange(shape[0] * shape[1]).reshape(shape)
    covered = (every_step >= steps.min()) & (every_step <= steps.max())
    catch[~covered] = np.nan
    if absent := covered.sum() * len(names) - len(table):
        table.note(f"a fleet with no row was taken not to have fished ({absent} times).")
    return record(
        axis,
        catch=catch,
        outside_biomass=_forcing(source, axis, covered),
        seasonal_index=_local_index(source, axis, shape),
        fleets=tuple({"name": name} for name in names),
    )


def _quarters(table: Table) -> np.ndarray:
    return table.integers("quarter", 1, 4) - 1 if "quarter" in table else np.zeros(len(table), int)


def _by_quarter(table: Table, column: str, axis: range) -> np.ndarray:
    years, quarters = table.years(), _quarters(table)
    table.require_unique(year=years, quarter=quarters)
    shape = len(axis), 4 if "quarter" in table else 1
    return spread(table.amounts(column, zero=False), shape, offsets(table, years, axis), quarters)


def _forcing(source: Source, axis: range, covered: np.ndarray) -> np.ndarray:
    table = source.table("forcing", Columns(("year", "biomass"), ("quarter",)))
    biomass = _by_quarter(table, "biomass", axis)
    if biomass.shape[1] > covered.shape[1]:
        table.note("the catch is yearly, so the four quarters were averaged.")
        biomass = biomass.mean(axis=1, keepdims=True)
    if biomass.shape[1] < covered.shape[1]:
        table.note("the catch is quarterly, so each year's biomass stands for its four quarters.")
        biomass = biomass.repeat(4, axis=1)
    if (lacking := np.isnan(biomass) & covered).any():
        raise InputError(
            f"{table.name} lacks biomass in {spans(axis.start + np.nonzero(lacking)[0])}. "
            "It drives the model, so give it for every step of the catch."
        )
    # Quarters of the first and last year that lie outside the catch take the nearest value.
    inside = np.flatnonzero(covered)
    nearest = biomass.ravel()[np.clip(np.arange(covered.size), inside[0], inside[-1])]
    return np.where(np.isnan(biomass), nearest.reshape(covered.shape), biomass)


def _local_index(source: Source, axis: range, shape: tuple[int, int]) -> np.ndarray | None:
    table = source.optional("index", Columns(("year", "value"), ("quarter",)))
    if table is None:
        return None
    index = _by_quarter(table, "value", axis)
    if index.shape != shape:
        raise InputError(
            f"{table.name} and the catch must both have a column 'quarter', or both have none."
        )
    return index


def write_steepness(data: "Observations") -> Tables:
    columns = {name: needed(data, name).T for name in ("ssb", "recruits", "spr0")}
    stocks = data.stocks or [f"stock_{n + 1}" for n in range(len(columns["ssb"]))]
    table = long_table({"stock": stocks, "year": data.years}, **columns)
    return {"stock_recruit": table.dropna(subset=["ssb", "recruits"], how="all")}


def write_in_season(data: "Observations") -> Tables:
    catch, effort = (needed(data, name).sum(axis=2) for name in ("catch", "effort"))
    period = {12: "month", 52: "week"}.get(catch.shape[1])
    if period is None:
        raise InputError(f"In-season tables have 12 or 52 periods a year, not {catch.shape[1]}.")
    axes: dict[str, Sequence] = {"year": data.years, period: range(1, catch.shape[1] + 1)}
    return {
        "catch_effort": long_table(axes, catch=catch, effort=effort).dropna(thresh=3),
        "biomass": long_table({"year": data.years}, biomass=needed(data, "biomass")).dropna(),
    }


def write_two_compartment(data: "Observations") -> Tables:
    catch = needed(data, "catch")
    if catch.shape[1] not in (1, 4):
        raise InputError(
            f"Two-compartment tables are by year or quarter, not {catch.shape[1]} a year."
        )
    steps: dict[str, Sequence] = {"year": data.years}
    if catch.shape[1] == 4:
        steps["quarter"] = range(1, 5)
    tables = {
        "catch": long_table(steps | {"fleet": fleet_names(data)}, catch=catch),
        "forcing": long_table(steps, biomass=needed(data, "outside_biomass")),
    }
    if data.seasonal_index is not None and np.isfinite(data.seasonal_index).any():
        tables["index"] = long_table(steps, value=data.seasonal_index).dropna()
    return tables


STEEPNESS = Layout(("stock_recruit",), steepness, write_steepness)
IN_SEASON = Layout(("catch_effort", "biomass"), in_season, write_in_season)
TWO_COMPARTMENT = Layout(("catch", "forcing", "index"), two_compartment, write_two_compartment)
