"""Catch, effort and CPUE by fleet, region and group, in the report of an MSE."""

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mse.reports import drawing, wording
from mse.reports.page import Plot, ShownTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 9
MEASURES = {
    "catch": "Catch (t)",
    "effort": "Effort",
    "cpue": "CPUE (t)",
    "unused_tac": "Unused TAC (t)",
}
MEANING = "An effort of 1 is that at the end of the history, and CPUE is the catch of that effort."


def sections(tables: dict[str, pd.DataFrame], procedures: list[str]) -> list[Plot | ShownTable]:
    """Nothing, for a fishery of one fleet."""
    summary = tables.get("fleet_summary")
    if summary is None:
        return []
    found: list[Plot | ShownTable] = []
    for kind, rows in drawing.split(summary, "kind").items():
        if rows["name"].nunique() < 2:
            continue
        catches = rows[rows["statistic"] == "catch"].groupby("name", sort=False)["value"].max()
        shown = list(catches.index[catches.index.isin(catches.nlargest(MOST_PANELS).index)])
        caption = f"Means over replicates. {MEANING}"
        if len(shown) < len(catches):
            caption += f" These have the {len(shown)} largest catches; by_{kind}.csv has all."
        draw = partial(_draw, tables[f"by_{kind}"], kind, shown, procedures)
        found += [Plot(f"by_{kind}", f"Catch by {kind}", caption, draw), _table(kind, rows)]
    return found


def _table(kind: str, rows: pd.DataFrame) -> ShownTable:
    cells: dict[Any, dict[Any, dict[str, str]]] = {}
    for x in rows.to_dict("records"):
        own = cells.setdefault(x["name"], {}).setdefault(x["procedure"], {})
        own[MEASURES[x["statistic"]]] = wording.with_error(x["value"], x["mc_se"])
    frame = pd.DataFrame(
        {kind.capitalize(): name, "Procedure": procedure} | own
        for name, by_procedure in cells.items()
        for procedure, own in by_procedure.items()
    )
    caption = f"Means over the statistics' years, with Monte Carlo errors. {MEANING}"
    return ShownTable(f"By {kind}", frame.fillna(wording.ABSENT), caption, folded=len(frame) > 15)


def _draw(
    table: pd.DataFrame, kind: str, names: list[str], procedures: list[str], figure: "Figure"
) -> None:
    axes = drawing.panels(figure, names, height=2.2, x="Year", y=MEASURES["catch"])
    for panel, name in zip(axes, names, strict=True):
        for procedure, rows in drawing.split(table[table[kind] == name], "procedure").items():
            colour = drawing.colour(procedures.index(procedure))
            panel.plot(rows["year"], rows["catch"], color=colour, label=procedure)
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
        panel.margins(x=0)
    drawing.legend(figure)
