"""A model's indices of abundance, as one value a year."""

from typing import NamedTuple

import numpy as np

from mse.truths.imported.indices import LEAST_YEARS, is_current
from mse.truths.stock_synthesis.fisheries import Definition
from mse.truths.stock_synthesis.report import SectionTable
from mse.truths.stock_synthesis.structure import Structure, ratio
from mse.truths.stock_synthesis.timeline import Timeline
from operating_models.observations import Unit

SSB = 30  # the survey unit of an index of spawners
UNITS: dict[int, Unit] = {0: "numbers", 1: "tonnes", SSB: "tonnes"}
LEAST_WEIGHT = 0.01  # in the likelihood, below which an index was not really fitted
REASONS = {
    "unit": "Indices of effort, recruitment, depletion or a deviation are left out",
    "short": f"Indices with under {LEAST_YEARS} years are left out",
    "ended": "Indices that have ended are left out, unless om.ended_indices=true",
    "not positive": "Values that are not positive are left out of the indices",
    "unfitted": "The assessment gave next to no weight to the indices",
    "drifts": "Catchability varies in the past, and keeps its last value, for",
}


class Index(NamedTuple):
    """Each year's geometric mean of the values that the assessment used."""

    values: np.ndarray  # NaN in other years
    catchability: np.ndarray  # against its last year's
    unit: Unit
    timing: float | None  # fraction of the year; None is the mean over it


def indices(
    structure: Structure, timeline: Timeline, fleets: list[Definition], keep_ended: bool
) -> tuple[dict[int, Index], list[str]]:
    """By fleet number, with what had to be left out."""
    report = structure.report
    if not report.has("INDEX_2"):
        return {}, ["The report has no INDEX_2, so procedures have no index"]
    table = report.table("INDEX_2", "Obs", "Use")
    if table.header[-1] == "use":  # some kinds of index have fewer cells before it
        table = SectionTable(
            table.place, table.header, [row for row in table.rows if row[1][-1] == "1"]
        )
    else:
        table = table.where("Use", 1)
    table = table.where("Yr", *structure.years[timeline.kept])
    weights = report.setting("Surv_lambda")
    found: dict[int, Index] = {}
    named: dict[str, list[str]] = {key: [] for key in REASONS}
    for fleet in fleets:
        # Early versions join the fleet's name to its number.
        rows = table.where("Fleet", fleet.number, f"{fleet.number}_{fleet.name}")
        if not len(rows):
            continue
        if fleet.survey_units not in UNITS:
            named["unit"].append(fleet.name)
            continue
        index = _annual(structure, timeline, rows, fleet)
        if np.isfinite(index.values).sum() < LEAST_YEARS:
            named["short"].append(fleet.name)
        elif not (keep_ended or is_current(index.values)):
            named["ended"].append(fleet.name)
        else:
            found[fleet.number] = index
            flags = {
                "not positive": (rows.numbers("Obs") <= 0).any(),
                "unfitted": len(weights) == len(fleets)
                and weights[fleet.number - 1] < LEAST_WEIGHT,
                "drifts": not np.allclose(index.catchability, 1, atol=0.01),
            }
            for key in filter(flags.get, flags):
                named[key].append(fleet.name)
    return found, [f"{REASONS[key]}: {', '.join(names)}" for key, names in named.items() if names]


def _annual(
    structure: Structure, timeline: Timeline, rows: SectionTable, fleet: Definition
) -> Index:
    observed, n_years = rows.numbers("Obs"), len(timeline.years)
    first = structure.years[timeline.kept][0]
    year, step = np.divmod(rows.integers("Yr") - first, timeline.steps_per_year)
    used = observed > 0

    def geometric_mean(values: np.ndarray) -> np.ndarray:
        total = np.bincount(year[used], np.log(values[used]), n_years)
        return np.exp(ratio(total, np.bincount(year[used], minlength=n_years), np.nan))

    catchability = np.ones(n_years)
    if rows.has("Calc_Q") and used.any() and ((q := rows.block(["Calc_Q"], True)[:, 0]) > 0).all():
        by_year = geometric_mean(q)
        catchability = np.nan_to_num(by_year / by_year[year[used].max()], nan=1.0)
    timing = _timing(structure, timeline, rows, step, fleet)
    return Index(geometric_mean(observed), catchability, UNITS[fleet.survey_units], timing)


def _timing(
    structure: Structure,
    timeline: Timeline,
    rows: SectionTable,
    step: np.ndarray,
    fleet: Definition,
) -> float | None:
    """The time of year of an index that is always taken then, unless that is near the middle."""
    lengths = structure.durations / structure.durations.sum()
    if len(lengths) * timeline.steps_per_year > 1:
        middles = np.cumsum(lengths) - lengths / 2
        times = (step + middles[rows.integers("Seas") - 1]) / timeline.steps_per_year
        return round(float(times[0]), 3) if np.ptp(times) == 0 else None
    if fleet.kind <= 2 or not rows.has("Time"):  # a CPUE is of the whole season's fishing
        return None
    times = rows.numbers("Time") - rows.numbers("Yr")
    time = round(float(times.mean()), 2)
    return time if np.ptp(times) < 0.1 and 0.1 < abs(time - 0.5) <= 0.5 else None
