"""Exceptional circumstances: new index values against the intervals that an MSE projected."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

from mse.config.describing import describe, flattened
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs, timetable_of
from mse.running.record import RECORD, Record
from mse.running.saving import load_run
from mse.statistics.replicates import POOLED
from mse.tables import cells
from mse.tables.axes import spans
from operating_models.errors import InputError

COLUMNS = ["procedure", "index", "year", "observed", "lower", "upper", "outside"]
SAME_SCALE = 0.01  # a series whose past has moved by less has not been rescaled
FEW_REPLICATES = 200  # which leave 5 beyond each end of a 95% interval


@dataclasses.dataclass(frozen=True)
class TestedRun:
    """What a finished task=mse or task=tune projected, pooled over its operating models."""

    years: range
    replicates: int
    agreed: dict[int, float]
    settings: dict[str, Any]  # of each procedure, as plain values
    intervals: pd.DataFrame
    past: pd.DataFrame  # of the indices; empty for a run that did not keep them

    def name_of(self, name: str, procedure: Procedure) -> str:
        """What the run called a procedure."""
        same = [known for known in self.settings if not self.differences(known, procedure)]
        if name in same or (name in self.settings and not same):
            return name
        if same or len(self.settings) == 1:
            return (same or list(self.settings))[0]
        raise InputError(
            f"The tested run has {', '.join(self.settings)}, and none has this name or these "
            "settings. Name the run in which it was tested."
        )

    def differences(self, name: str, procedure: Procedure) -> list[str]:
        """The keys in which a procedure is not the one that the run called `name`."""
        then, now = (dict(flattened(node)) for node in (self.settings[name], describe(procedure)))

        def differs(key: str) -> bool:
            if key.endswith("_target_"):  # classes have moved between versions
                return str(then[key]).rpartition(".")[2] != str(now.get(key)).rpartition(".")[2]
            return then[key] != now.get(key, "absent")

        return [key for key in then if not key.startswith(("bounds", "tuning_")) and differs(key)]

    def advice_years(self, procedure: Procedure) -> list[int]:
        """The years in which the run gave new advice."""
        timetable = timetable_of(procedure, self.years, FixedTacs(None, self.agreed))
        first = self.years.start + procedure.implementation_lag
        return (first + timetable.starts[timetable.decides]).tolist()


def tested_run(folder: Path) -> TestedRun:
    """Open the folder that `tested` names."""
    result = load_run(folder) if (folder / RECORD).is_file() else None
    if result is None or "index_intervals" not in result.tables:
        raise InputError(
            f"tested={folder} is not a finished run of task=mse or task=tune. Name the folder "
            "that one wrote, which has index_intervals.csv."
        )
    config = Record.read(folder).config
    settings = dict(config.get("procedures") or {})
    for path in (folder / "tuned").glob("*.yaml"):
        settings |= OmegaConf.to_container(OmegaConf.load(path))  # type: ignore[arg-type]
    names, years = result.summary["procedure"].astype(str).unique(), result.kobe["year"]

    def pooled(table: pd.DataFrame) -> pd.DataFrame:
        rows = table[table["om"] == POOLED] if (table["om"] == POOLED).any() else table
        return rows.astype({"index": str})

    no_past = pd.DataFrame(columns=["om", "index", "year", "q025", "q50", "q975"])
    return TestedRun(
        range(years.min(), years.max() + 1),
        int(result.summary["replicates"].max()),
        {int(year): tonnes for year, tonnes in (config.get("agreed") or {}).items()},
        {name: settings.get(name, {}) for name in names},
        pooled(result.index_intervals).astype({"procedure": str}),
        pooled(result.tables.get("past_indices", no_past)),
    )


@dataclasses.dataclass
class Circumstances:
    """The check of one procedure's indices. `projected` has the intervals in the data's units."""

    rows: list[tuple] = dataclasses.field(default_factory=list)
    projected: list[pd.DataFrame] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)


def circumstances(
    run: TestedRun, name: str, procedure: Procedure, indices: Mapping[str, pd.Series]
) -> Circumstances:
    """`indices` has each index's values by year, however late."""
    found, tested_name = Circumstances(), run.name_of(name, procedure)
    if keys := run.differences(tested_name, procedure):
        found.warnings.append(
            f"It is not the {tested_name} that was tested: they differ in {', '.join(keys[:6])}."
        )
    intervals = run.intervals[run.intervals["procedure"] == tested_name]
    projected = list(intervals["index"].unique())
    pairs = _paired(indices, projected, run, found)
    for index, tested_index in pairs.items():
        values = indices[index]
        past = run.past[run.past["index"] == tested_index].set_index("year")
        bounds = intervals[intervals["index"] == tested_index].set_index("year")[["q025", "q975"]]
        bounds = bounds.set_axis(["lower", "upper"], axis=1) * _scale(index, values, past, found)
        found.projected.append(bounds.reset_index().assign(procedure=name, index=index))
        new = values[values.index >= run.years.start]
        for year, (lower, upper) in bounds.loc[bounds.index.intersection(new.index)].iterrows():
            outside = not lower <= new[year] <= upper
            found.rows.append((name, index, year, new[year], lower, upper, outside))
        if unchecked := set(new.index) - set(bounds.index):
            found.warnings.append(
                f"The tested run did not project {index} for {spans(unchecked)}, so those values "
                "are not checked."
            )
    found.warnings += _unreported(run, indices, pairs)
    if found.rows and run.replicates < FEW_REPLICATES:
        found.notes.append(
            f"The tested run has {run.replicates} replicates, so its 95% intervals are rough."
        )
    return found


def _paired(
    indices: Mapping[str, pd.Series], projected: list[str], run: TestedRun, found: Circumstances
) -> dict[str, str]:
    """Each index with its name in the run: the same name, the same past, or the only one."""
    spelling = {cells.key(name): name for name in projected}
    pairs = {name: name if name in projected else spelling.get(cells.key(name)) for name in indices}
    matched = {name: other for name, other in pairs.items() if other}
    for name in [name for name in indices if name not in matched]:
        free = [other for other in projected if other not in matched.values()]
        alike = [other for other in free if _has_same_past(indices[name], run.past, other)]
        if len(indices) == len(projected) == 1:
            alike = free
        if len(alike) == 1:
            matched[name] = alike[0]
            found.notes.append(f"The index {name} was taken to be the tested run's {alike[0]}.")
    current = [name for name, values in indices.items() if (values.index >= run.years.start).any()]
    if unmatched := [name for name in current if name not in matched]:
        found.warnings.append(
            f"The tested run did not project {', '.join(unmatched)}, so it is not checked, and the "
            f"procedure was not tested with it. The run has: {', '.join(projected) or 'no index'}."
        )
    if lost := [name for name in projected if name not in matched.values()]:
        found.warnings.append(f"The tested run had {', '.join(lost)}, which the data lack.")
    return matched


def _real_ratios(values: pd.Series, past: pd.DataFrame) -> pd.Series:
    """Log ratios to the run's past, where that was real data and so the same in every replicate."""
    real = past[np.isclose(past["q025"].astype(float), past["q975"].astype(float), 1e-9, 0)]
    return np.log(values / real["q50"].astype(float)).dropna()


def _has_same_past(values: pd.Series, past: pd.DataFrame, index: str) -> bool:
    ratios = _real_ratios(values, past[past["index"] == index].set_index("year"))
    return len(ratios) > 2 and ratios.std() < SAME_SCALE


def _scale(index: str, values: pd.Series, past: pd.DataFrame, found: Circumstances) -> float:
    """A series that is standardised anew changes its scale, which is no news about the stock."""
    ratios = _real_ratios(values, past)
    if ratios.empty:
        shared = past.join(values.rename("observed"), how="inner")
        if (~shared["observed"].between(shared["q025"], shared["q975"])).mean() > 0.5:
            found.warnings.append(
                f"The tested run simulated a past for {index} that is unlike the data's, so its "
                "intervals may be in other units. Test on an operating model of these data."
            )
        return 1.0
    scale = float(np.exp(ratios.mean()))
    if ratios.std() > SAME_SCALE:
        found.notes.append(
            f"{index} has been revised since the tested run, by up to "
            f"{np.expm1((ratios - ratios.mean()).abs().max()):.0%} in a year."
        )
    if abs(ratios.mean()) < SAME_SCALE:
        return 1.0
    found.notes.append(
        f"In {spans(ratios.index)}, {index} is {scale:.4g} times the series that the tested run "
        "had, as a geometric mean. Its intervals were multiplied by that."
    )
    return scale


def _unreported(
    run: TestedRun, indices: Mapping[str, pd.Series], pairs: Mapping[str, str]
) -> Iterator[str]:
    """Missing data are an exceptional circumstance too."""
    latest = max((values.index.max() for values in indices.values() if len(values)), default=0)
    for index in pairs:
        if absent := set(range(run.years.start, latest + 1)) - set(indices[index].index):
            yield f"The index {index} has no value for {spans(absent)}, and the tested run had one."
