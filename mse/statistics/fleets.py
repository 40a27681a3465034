"""Catch, effort and CPUE by fleet, region and group: by year, and as statistics.

Each replicate's years by fleet would be many times the size of its trajectories. So a chunk keeps
only their sums, and each replicate's means over the statistics' years.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from mse.runs.parts import WEIGHT
from mse.statistics.replicates import POOLED, Replicates
from mse.statistics.streaming import Moments

SUMS, PERFORMANCE = "fleet_sums", "fleet_performance"
MEASURES = ("catch", "effort", "cpue", "advice", "unused_tac")
STATISTICS = {"catch": "t", "effort": "ratio", "cpue": "t", "unused_tac": "t"}
JUST_TAKEN = 1e-5  # of a TAC; a smaller gap is the catch solver's
NO_EFFORT = 1e-9


class FleetLabel(NamedTuple):
    """A fleet, or some fleets together."""

    kind: Literal["fleet", "region", "group"]
    name: str
    area: int = -1
    unit: str = "tac"  # of its advice
    shared_fleet: str = ""  # that it belongs to, where there are several stocks


ByYear = Float[np.ndarray, "replicate year fleets"]


def measures(
    labels: Sequence[FleetLabel], catch: ByYear, effort: ByYear, advice: ByYear | None
) -> dict[str, ByYear]:
    """CPUE is the true catch of an effort of 1, and has no value in a year with no effort."""
    found = {"catch": catch, "effort": effort}
    found["cpue"] = catch / np.where(effort > NO_EFFORT, effort, np.nan)
    if advice is not None:
        tac = np.where([label.unit == "tac" for label in labels], advice, np.nan)
        unused = np.where(np.abs(tac - catch) < JUST_TAKEN * tac, 0.0, tac - catch)
        found |= {"advice": advice, "unused_tac": unused}
    return found


def chunk_sums(labels: Sequence[FleetLabel], found: dict[str, ByYear], years: np.ndarray) -> Any:
    """The columns of one chunk's rows of `SUMS`."""
    columns = {
        name: np.tile(values, len(years))
        for name, values in zip(FleetLabel._fields, zip(*labels, strict=True), strict=True)
    }
    columns["year"] = np.repeat(years, len(labels))
    for name, values in found.items():
        total, count = _sum_and_count(values, 0)
        columns |= {name: total.ravel(), f"{name}_count": count.ravel()}
    return columns


def period_means(found: dict[str, ByYear], period: slice) -> dict[str, np.ndarray]:
    """Each replicate's row of `PERFORMANCE` for each label."""
    sums = {name: _sum_and_count(found[name][:, period], 1) for name in STATISTICS if name in found}
    return {x: (total / np.where(n > 0, n, np.nan)).ravel() for x, (total, n) in sums.items()}


def _sum_and_count(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    total = np.einsum(["ryf->yf", "ryf->rf"][axis], values)  # `sum` is slow on so few fleets
    if np.isfinite(total).all():
        return total, np.full(total.shape, float(values.shape[axis]))
    present = np.isfinite(values)
    return np.where(present, values, 0.0).sum(axis), present.sum(axis).astype(float)


def fleet_tables(finished: Replicates) -> dict[str, pd.DataFrame]:
    """`by_fleet` and `fleet_summary`, with `by_region` and `by_group` where there are any."""
    if SUMS not in next(iter(finished.parts.values())).tables:  # format 1 kept none
        return {}
    yearly = _pooled(pd.concat(_yearly(finished)), finished, [*FleetLabel._fields, "year"])
    summary = _pooled(pd.concat(_scores(finished)), finished, ["kind", "name", "statistic"])
    summary["unit"] = summary["statistic"].map(STATISTICS)
    tables = {"fleet_summary": summary.dropna(subset="value")}
    dropped = {"fleet": ["unit"], "region": ["unit"], "group": ["area"]}
    for kind, rows in yearly.groupby("kind", sort=False):
        rows = rows.rename(columns={"name": kind, "advice": "advice" if kind == "group" else "tac"})
        rows["shared_fleet"] = rows["shared_fleet"].replace("", None)
        empty = [name for name in rows if rows[name].isna().all() and name != "cpue"]
        tables[f"by_{kind}"] = rows.drop(columns=["kind", *dropped[str(kind)], *empty])
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


def _yearly(finished: Replicates) -> Iterator[pd.DataFrame]:
    for (om, procedure), parts in finished.parts.items():
        rows = parts.load(SUMS).drop(columns=["om", "procedure", "stock", "replicate"])
        sums = rows.groupby([*FleetLabel._fields, "year"], sort=False).sum()
        means = {name: sums[name] / sums[f"{name}_count"] for name in MEASURES if name in sums}
        yield pd.DataFrame({"om": om, "procedure": procedure, **means}).reset_index()


def _scores(finished: Replicates) -> Iterator[pd.DataFrame]:
    for (om, procedure), parts in finished.parts.items():
        names = [name for name in STATISTICS if name in parts.columns(PERFORMANCE)]
        labels, moments = (
            next(parts.stream(PERFORMANCE, ["kind", "name"], 1)).astype(str),
            Moments(),
        )
        weighted = [WEIGHT] * (WEIGHT in parts.columns(PERFORMANCE))
        for rows in parts.stream(PERFORMANCE, [*names, *weighted]):
            weights = rows.pop(WEIGHT).to_numpy()[:: len(labels)] if weighted else None
            moments.add(rows.to_numpy(float).reshape(-1, len(labels), len(names)), weights)
        yield labels.merge(pd.DataFrame({"statistic": names}), how="cross").assign(
            om=om, procedure=procedure, value=moments.mean.ravel(), mc_se=moments.se.ravel()
        )


def _pooled(rows: pd.DataFrame, finished: Replicates, keys: list[str]) -> pd.DataFrame:
    """With the weighted means over the models that have each value. Their draws are independent."""
    keys = ["procedure", *keys]
    values = [name for name in rows if name not in ("om", *keys)]
    rows = rows[["om", *keys, *values]].reset_index(drop=True)
    if len(finished.weights) == 1:
        return rows
    by = [rows[key] for key in keys]
    weights = rows[values].notna().mul(rows["om"].map(finished.weights), axis=0)
    terms = rows[values] * weights / weights.groupby(by, sort=False).transform("sum")
    pooled = terms.groupby(by, sort=False).sum(min_count=1)
    if "mc_se" in values:
        pooled["mc_se"] = np.sqrt((terms["mc_se"] ** 2).groupby(by, sort=False).sum(min_count=1))
    return pd.concat([rows, pooled.reset_index().assign(om=POOLED)], ignore_index=True)
