"""The report of a sweep: each main result against the keys that were swept."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mse.reports import drawing, wording
from mse.reports.page import Page, Plot, ShownTable
from mse.reports.performance import CHANGES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

MOST_PANELS = 9
MOST_LINES = 14


@dataclasses.dataclass(frozen=True)
class Measure:
    """A column of a task's table that is worth following across jobs."""

    table: str
    panel: str  # the column that names what is measured
    value: str
    error: str
    label: str = ""
    percent: bool = False
    ideal: float | None = None


_STATISTICS = (Measure("summary", "statistic", "value", "mc_se"),)
MEASURES = {
    "fit": (Measure("estimates", "quantity", "estimate", "se", "Estimate"),),
    "diagnose": (Measure("diagnostics", "diagnostic", "value", ""),),
    "simtest": (
        Measure(
            "summary", "quantity", "relative_bias", "relative_bias_mc_se", "Relative bias", True, 0
        ),
        Measure("summary", "quantity", "coverage", "coverage_mc_se", "Coverage", True, 95),
        Measure(
            "summary", "quantity", "share_at_bound", "share_at_bound_mc_se", "Share at bound", True
        ),
    ),
    "mse": _STATISTICS,
    "tune": _STATISTICS,
    "study": _STATISTICS,
}
# Columns that tell the rows of one job apart.
LABELS = ("om", "procedure", "group", "model", "quantity")


def page(result: "Result") -> Page:
    """Which jobs finished, and how their results move with the swept keys."""
    swept, task, jobs = (
        list(result.about.get("swept", ())),
        result.about.get("of_task"),
        result.jobs,
    )
    unfinished = jobs[jobs["status"] != "finished"]
    over = f" over {wording.listed(swept)}" if swept else ""
    report = Page(
        title=f"Sweep of task {task}{over}",
        finding=[f"{len(jobs) - len(unfinished)} of {len(jobs)} jobs finished."],
        headline=ShownTable("Jobs", jobs),
        warnings=[
            f"Jobs {status}: {wording.listed(rows['job'], 12)}. Their results are absent."
            for status, rows in drawing.split(unfinished, "status").items()
        ],
    )
    for measure in MEASURES.get(str(task), ()):
        table = result.tables.get(measure.table, pd.DataFrame())
        if not swept or not {measure.panel, measure.value, *swept} <= set(table):
            continue
        rows = _main_rows(table, measure, swept, result.about.get("headline", ()))
        # The key with the most values goes along the axis; the others tell lines apart.
        x = max(swept, key=lambda key: rows[key].nunique())
        keys = [key for key in dict.fromkeys([*swept, *LABELS]) if key not in (x, measure.panel)]
        keys = [key for key in keys if key in rows and rows[key].nunique() > 1]
        if not len(rows) or rows.duplicated([x, *keys, measure.panel]).any():
            continue
        if not report.sections:
            report.finding += _range(rows, measure, [x, *keys])
            report.headline = _wide(rows, measure, [x, *keys])
        caption = "Bars are two standard errors." if measure.error in rows else ""
        title = f"{measure.label or 'Results'} against {x}"
        report.sections.append(
            Plot(measure.value, title, caption, partial(_draw, rows, measure, x, keys))
        )
    if report.sections:
        report.sections.append(ShownTable("Jobs", jobs, folded=unfinished.empty))
    shown = [
        name for name in ("summary", "fits", "estimates", "diagnostics") if name in result.tables
    ]
    report.sections += [
        ShownTable(f"{name}.csv", result.tables[name], folded=True)
        for name in shown or list(result.tables)[:1]
    ]
    return report


def _main_rows(
    table: pd.DataFrame, measure: Measure, swept: list[str], main: list[str]
) -> pd.DataFrame:
    rows = table.dropna(subset=measure.value)
    if "om" in rows and "om" not in swept and (rows["om"] == "pooled").any():
        rows = rows[rows["om"] == "pooled"]
    present = list(rows[measure.panel].unique())
    usual = main or ("pgk", "risk", "ssb_ssbmsy", "catch", "tac_change")
    names = [name for name in usual if name in present] or present
    parts = [rows[rows[measure.panel] == name] for name in names[:MOST_PANELS]]
    return pd.concat(parts) if parts else rows


def _stated(row: pd.Series, measure: Measure) -> str:
    share = measure.percent or row.get("unit") == "probability" or row.get("statistic") in CHANGES
    return wording.with_error(row[measure.value], row.get(measure.error, np.nan), share=share)


def _range(rows: pd.DataFrame, measure: Measure, keys: list[str]) -> list[str]:
    name, part = next(iter(drawing.split(rows, measure.panel).items()))
    low, high = (
        f"{_stated(row, measure)} ({', '.join(f'{key} = {row[key]}' for key in keys)})"
        for _, row in part.sort_values(measure.value).iloc[[0, -1]].iterrows()
    )
    subject = f"The {measure.label.lower()} of {name}" if measure.label else name
    return [f"{subject} runs from {low} to {high}."]


def _wide(rows: pd.DataFrame, measure: Measure, keys: list[str]) -> ShownTable:
    frame = pd.DataFrame(
        dict(zip(keys, map(wording.setting, values), strict=True))
        | {row[measure.panel]: _stated(row, measure) for _, row in part.iterrows()}
        for values, part in rows.groupby(keys, sort=False, dropna=False, observed=True)
    )
    return ShownTable("Results", frame, f"{measure.label or 'Value'} ± standard error.")


def _draw(rows: pd.DataFrame, measure: Measure, x: str, keys: list[str], figure: "Figure") -> None:
    along = pd.to_numeric(rows[x], errors="coerce")
    codes, categories = pd.factorize(rows[x].astype(str))
    numeric = bool(along.notna().all())
    names = [", ".join(f"{key} = {row[key]}" for key in keys) for _, row in rows.iterrows()]
    rows = rows.assign(along=along if numeric else codes, line=names)
    lines = list(dict.fromkeys(names))[:MOST_LINES]
    parts = drawing.split(rows, measure.panel)
    scale, unit = (100, "%") if measure.percent else (1, "")
    label = wording.axis_label(measure.label, unit)
    axes = drawing.panels(figure, list(parts), height=2.5, x=x, y=label)
    # Lines are set a little apart, so that their bars do not hide each other.
    apart = 0.03 * np.ptp(rows["along"].to_numpy()) if numeric else 0.5
    for panel, part in zip(axes, parts.values(), strict=True):
        drawing.guide(panel, y=measure.ideal)
        for place, line in enumerate(lines):
            points = part[part["line"] == line].sort_values("along")
            panel.errorbar(
                points["along"] + apart * ((place + 0.5) / len(lines) - 0.5),
                scale * points[measure.value],
                2 * scale * points[measure.error].fillna(0) if measure.error in points else None,
                fmt=drawing.marker(place) + "-" * numeric,
                color=drawing.colour(place),
                elinewidth=0.9,
                label=line or None,
            )
        if measure.label in ("", "Estimate") and (unit := wording.unit_of(part)):
            panel.set_ylabel(unit)
        if not numeric:
            labels = [drawing.wrapped(name, 18) for name in categories]
            panel.set_xticks(range(len(labels)), labels, rotation=30, ha="right")
            panel.set_xlim(-0.5, len(labels) - 0.5)
    if len(set(names)) > MOST_LINES:
        figure.suptitle(f"The first {MOST_LINES} of {len(set(names))} lines")
    drawing.legend(figure)
