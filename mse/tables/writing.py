"""Observations as the tables that would be read back to them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mse.tables.csv_files import write_csv
from operating_models.errors import InputError

if TYPE_CHECKING:
    from operating_models.observations import Observations

Tables = dict[str, pd.DataFrame]


def write(layout: str, observations: "Observations", folder: Path | str) -> None:
    """Write observations as a folder of CSV files in one estimator's layout."""
    tables = tables_of(layout, observations)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_csv(table, Path(folder) / f"{name}.csv")


def tables_of(layout: str, observations: "Observations") -> Tables:
    """The input tables of one estimator's layout, for the years in the record."""
    if layout not in WRITERS:
        raise InputError(f"There is no table layout {layout!r}. Choose from: {', '.join(WRITERS)}.")
    kept = np.array(observations.years)[np.asarray(observations.in_record)]
    return {
        name: table[table["year"].isin(kept)].reset_index(drop=True) if "year" in table else table
        for name, table in WRITERS[layout](observations).items()
    }


def _long(axes: dict[str, Sequence], **columns: Any) -> pd.DataFrame:
    """A row for each cell of some arrays, which share the labelled axes. None is left out."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    values = {name: np.ravel(array) for name, array in columns.items() if array is not None}
    return pd.DataFrame(values, index).reset_index()


def _need(data: "Observations", name: str) -> np.ndarray:
    if getattr(data, name) is None:
        raise InputError(f"These observations have no {name}, which this layout needs.")
    return np.asarray(getattr(data, name))


def _fleet_names(data: "Observations") -> list[str]:
    count = _need(data, "catch").shape[-1]
    return [fleet.name for fleet in data.fleets] or [f"fleet_{n + 1}" for n in range(count)]


def _steepness(data: "Observations") -> Tables:
    columns = {name: _need(data, name).T for name in ("ssb", "recruits", "spr0")}
    stocks = data.stocks or [f"stock_{n + 1}" for n in range(len(columns["ssb"]))]
    table = _long({"stock": stocks, "year": data.years}, **columns)
    return {"stock_recruit": table.dropna(subset=["ssb", "recruits"], how="all")}


def _delay_difference(data: "Observations") -> Tables:
    table = _long(
        {"year": data.years},
        catch=_need(data, "catch").sum(axis=(1, 2)),
        cpue=_need(data, "index")[:, 0],
        recruit_index=data.recruit_index,
    )
    return {"catch_effort": table.dropna(axis="columns", how="all")}


def _in_season(data: "Observations") -> Tables:
    catch, effort = (_need(data, name).sum(axis=2) for name in ("catch", "effort"))
    period = {12: "month", 52: "week"}.get(catch.shape[1])
    if period is None:
        raise InputError(f"In-season tables have 12 or 52 periods a year, not {catch.shape[1]}.")
    axes: dict[str, Sequence] = {"year": data.years, period: range(1, catch.shape[1] + 1)}
    return {
        "catch_effort": _long(axes, catch=catch, effort=effort).dropna(thresh=3),
        "biomass": _long({"year": data.years}, biomass=_need(data, "biomass")).dropna(),
    }


def _two_compartment(data: "Observations") -> Tables:
    catch = _need(data, "catch")
    if catch.shape[1] not in (1, 4):
        raise InputError(
            f"Two-compartment tables are by year or quarter, not {catch.shape[1]} a year."
        )
    steps: dict[str, Sequence] = {"year": data.years}
    if catch.shape[1] == 4:
        steps["quarter"] = range(1, 5)
    tables = {
        "catch": _long(steps | {"fleet": _fleet_names(data)}, catch=catch),
        "forcing": _long(steps, biomass=_need(data, "outside_biomass")),
    }
    if data.seasonal_index is not None and np.isfinite(data.seasonal_index).any():
        tables["index"] = _long(steps, value=data.seasonal_index).dropna()
    return tables


def _catch_at_age(data: "Observations") -> Tables:
    proportions = _need(data, "ages")
    ages = range(data.first_age, data.first_age + proportions.shape[-1])
    by_fleet: dict[str, Sequence] = {"year": data.years, "fleet": _fleet_names(data)}
    catch = _long(by_fleet, catch=_need(data, "catch").sum(axis=1))
    sizes = np.broadcast_to(_need(data, "sample_size")[..., None], proportions.shape)
    biology = _long(
        {"year": data.years, "age": ages},
        m=data.m,
        weight_kg=_need(data, "weight"),
        maturity=_need(data, "maturity"),
    )
    if len(constant := biology.drop(columns="year").drop_duplicates()) == len(ages):
        biology = constant
    fleets = pd.DataFrame(
        {
            "fleet": fleet.name,
            "catch_unit": fleet.catch_unit,
            "index_unit": fleet.index_unit,
            "timing": "mean" if fleet.timing is None and fleet.index_unit else fleet.timing,
            "min_age": fleet.min_age,
            "max_age": fleet.max_age,
            "flat_from": fleet.flat_from,
            "blocks": " ".join(map(str, fleet.blocks)),
        }
        for fleet in data.fleets
    )
    return {
        "catch": catch[catch["catch"] != 0],
        "ages": _long(by_fleet | {"age": ages}, proportion=proportions, sample_size=sizes).dropna(),
        "index": _long(by_fleet, value=_need(data, "index"), cv=data.index_cv).dropna(
            subset="value"
        ),
        "biology": biology,
        "fleets": fleets.astype(dict.fromkeys(("min_age", "max_age", "flat_from"), "Int64")),
    }


WRITERS: dict[str, Callable[["Observations"], Tables]] = {
    "steepness": _steepness,
    "delay_difference": _delay_difference,
    "in_season": _in_season,
    "two_compartment": _two_compartment,
    "catch_at_age": _catch_at_age,
}
